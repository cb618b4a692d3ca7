"""The README's example runs, and prints what the README says that it prints."""

import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).parents[1]
README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_example_prints_the_block_that_follows_it(tmp_path):
    blocks = re.findall(r"^```(\w*)\n(.*?)^```", README, re.DOTALL | re.MULTILINE)
    examples = [i for i, (language, _) in enumerate(blocks) if language == "python"]
    assert examples
    for i in examples:
        command = [sys.executable, "-W", "error", "-c", blocks[i][1]]
        assert ("text", subprocess.check_output(command, cwd=tmp_path, text=True)) == blocks[i + 1]


def test_links_to_files_have_their_targets():
    targets = re.findall(r"\]\((?!\w+:|#)([^)#]+)", README)
    assert "book/_static/screenshot.png" in targets
    assert [target for target in targets if not (ROOT / target).exists()] == []
