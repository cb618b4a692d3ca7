"""The verdicts on Ozawa are pinned, and the checks behind them can fail."""

import pytest

import qlib as q
from checks import ozawa
from qlib.notebook import Verdict


def test_verdicts():
    reproduced = ["Types in section 2.4", "Remarks 4 and 7", "Section 6.1"]
    reproduced += [f"Lemma {n}" for n in (1, 2, 3, 4)]
    reproduced += [f"Equation ({n})" for n in (19, 26, 27, 32, 36)]
    assert {finding.item: finding.verdict for finding in ozawa.findings()} == {
        "Figure 1(a)": Verdict.REDRAWN,
        "Figure 1(b)": Verdict.REDRAWN,
        "Equations (33) and (34)": Verdict.CORRECTED,
        "Load in section 6.2": Verdict.CORRECTED,
    } | dict.fromkeys(reproduced, Verdict.REPRODUCED)


def test_each_identity_is_tried_on_every_example_that_meets_its_assumptions():
    counts = {result: len(gaps) for result, gaps in ozawa.identity_gaps().items()}
    exhaustive = ["Lemma 3", "(26)", "(27)", "Remarks 4 and 7", "Section 6.1"]
    others = {"Lemma 1": 8, "Lemma 2": 8, "(19)": 7, "(33)": 7, "(32)": 4, "Lemma 4": 4, "(36)": 4}
    assert counts == others | dict.fromkeys(exhaustive, 6)


@pytest.mark.parametrize(
    ("arrivals", "example", "conditional"),
    [
        (ozawa.ARRIVALS, "Multiple vacations", False),
        (ozawa.POISSON, "Working, repeat", False),
        (ozawa.POISSON, "Working, resume", True),
    ],
    ids=["not Poisson", "not VA", "not IID"],
)
def test_a_decomposition_fails_without_its_assumption(arrivals, example, conditional):
    server, s1, _ = ozawa.EXAMPLES[example]
    queue = q.MSPQueue(arrivals, server)
    exact = q.solve(queue).system_size.pmf(range(ozawa.TOP + 1))
    assert ozawa.gap(ozawa.decomposed(queue, s1, ozawa.QUICK, conditional), exact) > 1e-4
