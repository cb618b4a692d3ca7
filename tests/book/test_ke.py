"""The verdicts on Ke, Huang and Chu are pinned, with the facts that their summaries state."""

import math

import numpy as np
import pytest

from checks import ke
from qlib.notebook import Verdict
from qlib.papers.ke import ClosedForms


def test_verdicts():
    assert {finding.item: finding.verdict for finding in ke.findings()} == {
        "(15) and (16)": Verdict.DOES_NOT_HOLD,
        "(29), (32) and (33) = (56)": Verdict.DOES_NOT_HOLD,
        "Decomposition, and the factor in (39)": Verdict.REPRODUCED,
        "(14) and the special cases": Verdict.REPRODUCED,
        "(42), (43a) and (44)": Verdict.CORRECTED,
        "(43b)": Verdict.CORRECTED,
        "Section 4.3, idle period": Verdict.REPRODUCED,
        "(48) to (52), waiting-time transform": Verdict.NOT_CHECKED,
        "The odd pages": Verdict.NOT_CHECKED,
    }


@pytest.mark.parametrize("N", [1, 2, 5, 12])
@pytest.mark.parametrize("J", [0, 1, 2, 3, 9, math.inf])
def test_where_the_mean_size_is_exact(N, J):
    assert (ke.size_error(N, J) == 0) == (N == 1 or J <= 2)


def test_the_mean_size_errs_in_both_directions():
    assert ke.size_error(4, 6) < 0 < ke.size_error(12, 4)


def test_each_reading_of_phi_is_exact_for_its_own_number_of_vacations():
    exact = {name: [J for J in range(5) if ke.size_error(4, J, name) == 0] for name in ke.READINGS}
    assert list(exact.values()) == [[0, 1, 2], [0, 2], [0, 1]]


def test_phi_drops_out_with_unlimited_vacations():
    assert len({ke.size_error(2, math.inf, name) for name in ke.READINGS}) == 1


def test_gamma_for_two_vacations_is_alpha():
    queue = ke.workshop(J=2)
    found = ke.gamma_sum(queue, ke.vacations_a_cycle(queue))
    assert found == pytest.approx(ClosedForms(queue).alpha.sum(), rel=1e-9)


def test_wrong_closed_forms_change_the_verdicts(monkeypatch):
    sizes = ClosedForms.sizes

    def shifted(forms, count):
        return {name: np.roll(p, 1) for name, p in sizes(forms, count).items()}

    monkeypatch.setattr(ClosedForms, "sizes", shifted)
    monkeypatch.setattr(ClosedForms, "idle_period_lst", lambda forms, theta: 0.5)
    verdicts = {finding.item: finding.verdict for finding in ke.findings.__wrapped__()}
    for item in [
        "Decomposition, and the factor in (39)",
        "(42), (43a) and (44)",
        "(43b)",
        "Section 4.3, idle period",
    ]:
        assert verdicts[item] is Verdict.DOES_NOT_HOLD
