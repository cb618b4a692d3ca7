"""The findings of every paper, for the front page and the findings page."""

from checks import frey, kasahara, ke, lee, ozawa
from qlib.notebook import Finding

PAPERS = {"Kasahara": kasahara, "Frey": frey, "Ozawa": ozawa, "Ke": ke, "Lee": lee}


def findings() -> dict[str, list[Finding]]:
    """Run the checks of each paper, in the order of the chapters."""
    return {name: list(checks.findings()) for name, checks in PAPERS.items()}
