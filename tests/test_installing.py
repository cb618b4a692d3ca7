"""The package works outside the checkout, with nothing but its declared dependencies."""

import shutil
import subprocess
import sys
from importlib.metadata import distribution, distributions
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).parents[1]

USE = """
import importlib.util, pathlib
import qlib as q

assert pathlib.Path(q.__file__).is_relative_to(pathlib.Path.cwd())
assert importlib.util.find_spec("matplotlib") is None
queue = q.Queue(q.Poisson(0.5), q.Deterministic(1), q.Policy(vacation=q.Exponential(mean=2)))
print(q.solve(queue).waiting_time.mean())
print(q.simulate(queue, customers=500_000, seed=1).waiting_time.mean().value)
"""


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def wheel(source):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", source)
    return next(source.glob("dist/*.whl"))


def git_url(source):
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Copy"]):
        run(*git, *step, cwd=source)
    return f"git+{source.as_uri()}"


def link_dependencies(package, target):
    """Lend what the package declares, and no more, from this environment: no download."""
    for requirement in map(Requirement, package.requires or []):
        if requirement.marker is None or requirement.marker.evaluate({"extra": ""}):
            needed = distribution(requirement.name)
            assert needed.version in requirement.specifier
            for name in {file.parts[0] for file in needed.files} - {"..", "__pycache__"}:
                if not (target / name).exists():
                    (target / name).symlink_to(needed.locate_file(name))
            link_dependencies(needed, target)


@pytest.mark.parametrize("offer", [wheel, git_url])
def test_installed_package_solves_and_simulates(offer, tmp_path):
    source, target = tmp_path / "source", tmp_path / "target"
    for folder in ["qlib", "book", "data", "tests"]:
        shutil.copytree(ROOT / folder, source / folder, ignore=shutil.ignore_patterns("__pyc*"))
    for name in ["pyproject.toml", "README.md", "LICENSE", ".gitignore"]:
        shutil.copy(ROOT / name, source)
    offline = ["--no-index", "--no-deps", "--no-build-isolation"]
    run(sys.executable, "-m", "pip", "install", *offline, "--target", target, offer(source))

    assert [path.name for path in target.iterdir() if path.suffix != ".dist-info"] == ["qlib"]
    assert (target / "qlib/py.typed").exists()
    for asset in (ROOT / "qlib/notebook/assets").iterdir():
        assert (target / asset.relative_to(ROOT)).read_bytes() == asset.read_bytes()

    link_dependencies(next(iter(distributions(path=[str(target)]))), target)
    # -S hides this environment's packages, so only the working directory is importable.
    exact, simulated = map(float, run(sys.executable, "-E", "-S", "-c", USE, cwd=target).split())
    assert exact == pytest.approx(0.5 + 2)  # Pollaczek-Khinchine plus the residual vacation
    assert simulated == pytest.approx(exact, rel=0.03)
