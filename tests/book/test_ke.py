"""The verdicts on Ke, Huang and Chu are pinned, with the facts that their summaries state."""

import math

import pytest

from checks import ke
from qlib.notebook import Verdict


def test_verdicts():
    assert {finding.item: finding.verdict for finding in ke.findings()} == {
        "(15) and (16)": Verdict.DOES_NOT_HOLD,
        "(29), (32) and (33) = (56)": Verdict.DOES_NOT_HOLD,
        "Decomposition, and the factor in (39)": Verdict.REPRODUCED,
        "Special cases": Verdict.REPRODUCED,
        "(42), (43a) and (44)": Verdict.CORRECTED,
        "(43b)": Verdict.CORRECTED,
        "Section 4.3, idle period": Verdict.REPRODUCED,
        "(48) to (52), waiting-time transform": Verdict.NOT_CHECKED,
        "The odd pages": Verdict.NOT_CHECKED,
    }


@pytest.mark.parametrize("N", [1, 2, 5, 12])
@pytest.mark.parametrize("J", [0, 1, 2, 3, 9, math.inf])
def test_where_the_mean_size_is_exact(N, J):
    assert (abs(ke.size_error(N, J)) < 1e-12) == (N == 1 or J <= 2)


def test_the_mean_size_errs_in_both_directions():
    assert ke.size_error(4, 6) < 0 < ke.size_error(12, 4)
