"""Kasahara's chapter: its verdicts, and the evidence that they rest on."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from checks import kasahara
from qlib.notebook import Verdict
from qlib.papers.kasahara import Analysis, example


def verdicts():
    return {finding.item: finding.verdict for finding in kasahara.findings()}


def test_verdicts():
    assert verdicts() == {
        "Sections 2 and 3": Verdict.REPRODUCED,
        "Figure 2": Verdict.REDRAWN,
        "Figure 3": Verdict.REDRAWN,
        "Figure 4": Verdict.REDRAWN,
        "Main result": Verdict.REPRODUCED,
        "Table 1": Verdict.REPRODUCED,
        "Table 2, the waits": Verdict.CORRECTED,
        "Table 2, the two routes": Verdict.DOES_NOT_HOLD,
        "Table 2, last column": Verdict.NOT_CHECKED,
        "Table 3, without vacations": Verdict.REPRODUCED,
        "Table 3, with vacations": Verdict.CORRECTED,
        "Table 4": Verdict.REPRODUCED,
        "Table 5": Verdict.REPRODUCED,
        "Tables 4 and 5 as mean waits": Verdict.DOES_NOT_HOLD,
    }


def test_a_changed_digit_changes_the_verdict(monkeypatch):
    tables = {number: kasahara.printed(number) for number in range(1, 6)}
    tables[1][2][1][0] = "6.86862"
    monkeypatch.setattr(kasahara, "printed", tables.get)
    assert verdicts()["Table 1"] is Verdict.DOES_NOT_HOLD


def test_every_printed_cell_is_compared():
    compared = {
        1: kasahara.two_routes(1, 1.0),
        2: kasahara.two_routes(2, 0.5) + kasahara.omega_masses([(1.0, 34)]),
        3: kasahara.table3(False) + kasahara.table3(True),
        4: kasahara.split_table(4),
        5: kasahara.split_table(5),
    }
    for number, rows in compared.items():
        digits = [cell for _, row in kasahara.printed(number) for cell in row]
        assert len(digits) == (27 if number == 1 else 36)
        assert sorted(cell.printed for cell in kasahara.cells(rows)) == sorted(digits)


def test_only_a_cut_at_33_rounds_to_the_printed_digits():
    fits = [c for c in range(28, 40) if all(x.rounded for x in kasahara.cut_sensitive_cells(c))]
    assert fits == [33]


def test_no_cut_gives_the_last_column_of_table_2():
    for r in (0.5, 1.0):
        assert all(kasahara.misses(kasahara.omega_masses([(r, c)])) for c in range(24, 38))
    assert (kasahara.bracketed_masses(1.0), kasahara.bracketed_masses(0.5)) == (9, 5)


@pytest.mark.parametrize("vacations", [False, True])
def test_conditional_waits_match_a_simulation(vacations):
    paper = kasahara.paper(0.36, 0.5, vacations)
    seen = kasahara.simulated_groups(0.36, 0.5, vacations, runs=1500, seed=7)
    exact = [paper.wait_parts(0)[0], *paper.conditional_waits()]
    for group, value in zip(seen, exact, strict=True):
        assert abs(group.value - value) < group.high - group.low < 0.01 * value


@pytest.mark.parametrize(
    ("r", "threshold", "vacations"), [(0.03, 2, False), (0.5, 5, True), (3.0, 20, False)]
)
def test_the_curves_cross_once_and_at_the_crossover(r, threshold, vacations):
    def gap(load):
        bursty, steady = (Analysis(example(load, x, threshold, vacations)) for x in (r, np.inf))
        return bursty.wait_lst() - steady.wait_lst()

    turn, loads = kasahara.crossover(r, threshold, vacations), np.linspace(0.02, 0.98, 25)
    assert_allclose(gap(turn), 0, atol=1e-8)
    assert [gap(load) > 0 for load in loads] == list(loads > turn)
