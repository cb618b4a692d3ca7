"""The verdicts on Lee are pinned, and the checks behind them can fail."""

import pytest

import qlib as q
from checks import lee as checks
from qlib.notebook import Verdict
from qlib.papers import lee


def test_verdicts():
    assert {finding.item: finding.verdict for finding in checks.findings()} == {
        "Equations (3) and (7)": Verdict.REPRODUCED,
        "Theorems 3 and 4": Verdict.REPRODUCED,
        "Theorem 5": Verdict.REPRODUCED,
        "Equations (20a) and (20b)": Verdict.REPRODUCED,
        "Approximation (18) to (21)": Verdict.REPRODUCED,
        "Remark 7": Verdict.REPRODUCED,
        "Figure 1": Verdict.REDRAWN,
        "Figure 2": Verdict.REDRAWN,
        "Figure 3": Verdict.REDRAWN,
    }


def test_wrong_conditional_means_change_the_verdicts(monkeypatch):
    from_chain = checks.from_chain

    def shifted(queue):
        sizes, remaining = from_chain(queue)
        return sizes, remaining._replace(nu=remaining.nu + 1e-6)

    monkeypatch.setattr(checks, "from_chain", shifted)
    failed = {f.item for f in checks.findings.__wrapped__() if f.verdict is Verdict.DOES_NOT_HOLD}
    assert failed == {"Theorems 3 and 4", "Theorem 5", "Equations (20a) and (20b)", "Remark 7"}


@pytest.mark.parametrize("family", checks.FAMILIES.values())
def test_a_family_has_the_mean_asked_for(family):
    assert q.SlottedQueue(family(10), family(2.5)).load == pytest.approx(0.25, rel=1e-12)


@pytest.mark.parametrize("variability", [0.1, 0.9, 4])
def test_gaps_have_the_variability_asked_for(variability):
    assert checks.gaps_with(variability).stats() == pytest.approx((10, 100 * variability))


def test_the_guesses_are_wrong_where_no_law_is_geometric():
    exact, guessed = checks.from_chain(checks.RADIO)[1], lee.guesses(checks.RADIO, 5)
    assert all(checks.distance(a[:5], b) > 0.1 for a, b in zip(exact, guessed, strict=True))
