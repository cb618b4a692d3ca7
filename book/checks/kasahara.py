"""Kasahara et al. (1996): the printed tables beside computed values, and the verdicts."""

import csv
import math
from functools import cache
from pathlib import Path

import numpy as np
from scipy.optimize import brentq

import qlib as q
from qlib.notebook import Compared, Finding, Verdict
from qlib.papers.kasahara import Analysis, example
from qlib.simulation.estimates import Estimate, ratio

Rows = list[list]

POISSON = math.inf
SWITCHING = (0.5, 1.0, POISSON)  # the columns of Tables 3-5
C_MAX = 34  # as section 4 states it
RELABELLED = {0.36: 0.34, 0.37: 0.35, 0.38: 0.36}  # Table 3, with vacations
_DATA = Path(__file__).resolve().parents[2] / "data"


def printed(table: int) -> list[tuple[float, list[str]]]:
    """Each row's load, and its cells as printed."""
    with (_DATA / f"kasahara_table{table}.csv").open(newline="") as file:
        return [(float(load), cells) for load, *cells in list(csv.reader(file))[1:]]


@cache
def paper(load: float, r: float, vacations: bool, c_max: int | None = None) -> Analysis:
    """The paper's recursions for its example, with N = 5."""
    return Analysis(example(load, r, vacations=vacations), c_max)


@cache
def mean_wait(load: float, r: float, threshold: int = 5, vacations: bool = False) -> float:
    """The general engine's mean wait for the paper's example."""
    return q.solve(example(load, r, threshold, vacations)).waiting_time.mean()


def cells(rows: Rows) -> list[Compared]:
    """The comparisons in a table."""
    return [cell for row in rows for cell in row if isinstance(cell, Compared)]


def misses(rows: Rows) -> list[Compared]:
    """The cells whose printed digits are not the computed ones."""
    return [cell for cell in cells(rows) if not cell.agrees]


def two_routes(table: int, r: float, c_max: int | None = None, exchanged: bool = False) -> Rows:
    """Table 1 or 2: the load, W_LST, W_Little, their gap, and the engine's wait.

    If `exchanged`, each of the two printed columns is read under the other's heading.
    """
    rows, vacations = [], table == 2
    for load, (lst, little, gap, *_) in printed(table):
        analysis = paper(load, r, vacations, c_max)
        waits = analysis.wait_lst(), analysis.wait_little()
        texts = (little, lst, gap) if exchanged else (lst, little, gap)
        compared = map(Compared, texts, (*waits, abs(waits[0] - waits[1])))
        rows.append([load, *compared, mean_wait(load, r, vacations=vacations)])
    return rows


def omega_masses(settings: list[tuple[float, int]]) -> Rows:
    """Table 2's last column against the mass of Omega for each (r, c_max)."""
    rows = []
    for load, row in printed(2):
        masses = [paper(load, r, True, c_max).omega_mass() for r, c_max in settings]
        # A cut always loses something, even where the twelve digits that are compared hide it.
        rows.append([load, *(Compared(row[-1], min(mass, 1 - 1e-11)) for mass in masses)])
    return rows


def bracketed_masses(r: float) -> int:
    """How many cells of Table 2's last column lie between the cuts at 33 and at 34."""
    rows = omega_masses([(r, C_MAX - 1), (r, C_MAX)])
    return sum(shorter.gap < 1 and longer.gap >= 0 for _, shorter, longer in rows)


def table3(vacations: bool, c_max: int | None = None, relabelled: bool = False) -> Rows:
    """One half of Table 3, by W_LST. Each row starts with the load that was computed."""
    rows = []
    for label, row in printed(3):
        load = RELABELLED.get(label, label) if relabelled else label
        waits = [paper(load, r, vacations, c_max).wait_lst() for r in SWITCHING]
        rows.append([load, *map(Compared, row[3:] if vacations else row[:3], waits)])
    return rows


def split_table(table: int, c_max: int | None = None, conditional: bool = False) -> Rows:
    """Table 4 or 5: each group's part of the mean wait, over 1 - load and over load.

    If `conditional`, over the probability that an arrival belongs to the group instead.
    """
    rows = []
    for load, row in printed(table):
        waits = [
            analysis.conditional_waits()
            if conditional
            else np.divide(analysis.wait_parts(), [1 - load, load])
            for analysis in (paper(load, r, table == 5, c_max) for r in SWITCHING)
        ]
        rows.append([load, *map(Compared, row, np.transpose(waits).ravel().tolist())])
    return rows


def cut_sensitive_cells(c_max: int | None) -> list[Compared]:
    """The six cells of Tables 3 and 5 that the cut in Omega moves: r = 1, load above 0.3."""
    return [row[2] for row in table3(True, c_max, True)[3:] + split_table(5, c_max)[3:]]


def gap_parts(load: float, r: float, vacations: bool) -> tuple[float, float, float]:
    """The bursty wait minus the Poisson wait, in three parts that add up to it.

    They come from fewer arrivals finding the server idle, from the change in the wait of
    those who do, and from the change in the wait of those who do not.
    """
    bursty, steady = paper(load, r, vacations), paper(load, POISSON, vacations)
    (w1, w2), (v1, v2) = bursty.conditional_waits(), steady.conditional_waits()
    idle = bursty.wait_parts(0)[0]
    return (idle - (1 - load)) * (v1 - v2), idle * (w1 - v1), (1 - idle) * (w2 - v2)


def crossover(r: float, threshold: int = 5, vacations: bool = False) -> float:
    """The load at which bursty and Poisson arrivals wait equally long; `threshold` >= 2."""

    def gap(load: float) -> float:
        bursty, steady = (mean_wait(load, s, threshold, vacations) for s in (r, POISSON))
        return (bursty - steady) * (1 - load)  # without its pole at 1, the search is short

    return brentq(gap, 0.01, 0.95, xtol=1e-9)


def simulated_groups(
    load: float, r: float, vacations: bool, runs: int, seed: int
) -> list[Estimate]:
    """Simulate the example with N = 5, keeping apart those who find the server idle and busy.

    Returns the fraction who find it idle, their mean wait, and the others' mean wait. Each run
    has 1,000 customers after a warm-up of 100, which suits moderate loads.
    """
    rng, threshold, warm_up, length = np.random.default_rng(seed), 5, 100, 1100
    totals = []
    for size in np.diff([*range(0, runs, 1000), runs]):
        times = _arrival_times(load, r, size * (length + threshold), rng).reshape(size, -1).T
        free, start = np.zeros((2, size))
        sums = np.zeros((4, size))
        for n in range(length):
            # The vacation in progress at the N-th arrival has an exponential time left.
            wakes = times[n + threshold - 1] + vacations * rng.exponential(size=size)
            emptied = times[n] > free
            start = np.where(emptied, wakes, start)  # of this customer's busy period
            begins = np.where(emptied, wakes, free)
            free, idle, wait = begins + 1, times[n] <= start, begins - times[n]
            sums += (n >= warm_up) * np.array([idle, ~idle, idle * wait, ~idle * wait])
        totals.append(sums)
    idle, busy, idle_wait, busy_wait = np.hstack(totals)
    return [ratio(idle, idle + busy), ratio(idle_wait, idle), ratio(busy_wait, busy)]


def _arrival_times(load: float, r: float, count: int, rng: np.random.Generator) -> np.ndarray:
    """The example's MMPP, as a unit Poisson process read on a clock that changes speed."""
    ticks = rng.exponential(size=count).cumsum()
    spells = rng.exponential(1 / r, size=(int(0.6 * ticks[-1] * r / load) + 1000, 2))
    expected = (spells * [2 / 11 * load, 20 / 11 * load]).cumsum()
    assert expected[-1] > ticks[-1]
    return np.interp(ticks, np.append(0, expected), np.append(0, spells.cumsum()))


def route_error(vacations: bool) -> float:
    """The paper against the engine: the worst error in a probability, or relative in a moment."""
    sizes, moments = [], []
    policy = q.Policy(4, q.Erlang(2, mean=3) if vacations else None)
    arrivals = q.MAP([[-1.5, 0.3], [0.1, -0.5]], [[0.8, 0.4], [0.1, 0.3]])
    other = q.Queue(arrivals, q.HyperExponential([0.7, 0.3], [0.5, 1.5]), policy)
    for queue in (example(0.7, 0.5, vacations=vacations), other):
        analysis, result = Analysis(queue), q.solve(queue)
        sizes += [
            *(analysis.size_pmf(60) - result.system_size.pmf(range(60))),
            *(analysis.departure_pmf(60) - result.system_size_at_departures.pmf(range(60))),
        ]
        m1, m2 = (result.system_size.moment(n) for n in (1, 2))
        moments += [analysis.size_factorial_moment(2) / (m2 - m1) - 1]
        moments += [analysis.wait_lst(n) / result.waiting_time.moment(n) - 1 for n in (1, 2, 3)]
    return float(np.abs(sizes + moments).max())


def _rising(values) -> bool:
    return bool((np.diff(values) > 0).all())


def _verdict(as_written: bool, corrected: bool = False) -> Verdict:
    if as_written:
        return Verdict.REPRODUCED
    return Verdict.CORRECTED if corrected else Verdict.DOES_NOT_HOLD


def _redrawn(as_described: bool) -> Verdict:
    return Verdict.REDRAWN if as_described else Verdict.DOES_NOT_HOLD


def _score(rows: Rows) -> str:
    total = len(cells(rows))
    return f"{total - len(misses(rows))} of {total}"


def _table_findings() -> list[tuple[str, Verdict, str, str]]:
    first = two_routes(1, 1.0)
    stated, halved = ([row[:2] for row in two_routes(2, r)] for r in (1.0, 0.5))
    headed, exchanged = two_routes(2, 0.5, C_MAX), two_routes(2, 0.5, C_MAX - 1, exchanged=True)
    masses = omega_masses([(1.0, C_MAX)])
    without, labelled, moved = table3(False), table3(True, C_MAX), table3(True, C_MAX, True)
    fourth, fifth = split_table(4), split_table(5, C_MAX)
    return [
        (
            "Table 1",
            _verdict(not misses(first)),
            f"{_score(first)} cells agree.",
            "Table 1: two routes to one wait",
        ),
        (
            "Table 2, the waits",
            _verdict(not misses(stated), not misses(halved)),
            f"With the switching rate $r = 0.5$, {_score(halved)} agree. With the stated "
            f"$r = 1.0$, {_score(stated)} do.",
            "Table 2: the same with vacations",
        ),
        (
            "Table 2, the two routes",
            _verdict(not misses(headed), not misses(exchanged)),
            "The route that cuts a sum short is printed as exact, and the other as low. With "
            "the two headings exchanged and the sum cut one step sooner, "
            f"{_score(exchanged)} cells agree.",
            "Which route lost accuracy?",
        ),
        (
            "Table 2, last column",
            Verdict.NOT_CHECKED if misses(masses) else Verdict.REPRODUCED,
            "Unexplained. This check of accuracy depends on a rate that our copy does not state. "
            f"The usual choice gives {_score(masses)} cells, and comes close on the rest.",
            "The last column",
        ),
        (
            "Table 3, without vacations",
            _verdict(not misses(without)),
            f"{_score(without)} cells agree.",
            "Table 3: where the order turns",
        ),
        (
            "Table 3, with vacations",
            _verdict(not misses(labelled), not misses(moved)),
            "The rows labelled 0.36, 0.37 and 0.38 hold the loads 0.34, 0.35 and 0.36. So read, "
            f"{_score(moved)} cells agree.",
            "Table 3: where the order turns",
        ),
        *(
            (
                name,
                _verdict(not misses(rows)),
                f"{_score(rows)} cells agree, as two parts of the mean wait, divided by the "
                "shares of time that the server is idle and busy.",
                "Tables 4 and 5: two kinds of customer",
            )
            for name, rows in (("Table 4", fourth), ("Table 5", fifth))
        ),
    ]


def _claim_findings() -> list[tuple[str, Verdict, str, str]]:
    both = (False, True)
    figure2 = np.array(
        [[[mean_wait(x, 1.0, n, v) for v in both] for n in (5, 10)] for x in (0.01, 0.1, 0.5, 0.9)]
    )
    ordered = _rising(figure2) and _rising(figure2.swapaxes(1, 2)) and _rising(-figure2[:3].T)
    light, heavy = (
        [_rising([mean_wait(load, r, 5, v) for r in order]) for v in both]
        for load, order in ((0.03, SWITCHING), (0.9, SWITCHING[::-1]))
    )
    true_means = split_table(4, conditional=True) + split_table(5, conditional=True)
    bursty, steady = (paper(0.36, r, False).conditional_waits()[0] for r in (0.5, POISSON))
    return [
        (
            "Sections 2 and 3",
            _verdict(max(map(route_error, both)) < 1e-9),
            "The recursions for the queue length and for the moments of the wait agree with "
            "the general engine to nine digits.",
            "The method",
        ),
        (
            "Figure 2",
            _redrawn(ordered),
            "Our copy has no pictures. Drawn from the stated settings, the curves do what the "
            "text says.",
            "Figure 2: the price of a threshold",
        ),
        *(
            (
                f"Figure {3 + v}",
                _redrawn(light[v] and heavy[v]),
                f"{'With' if v else 'Without'} vacations, the curves cross as the text says, "
                f"near load {crossover(0.5, 5, v):.2f} for the burstier stream.",
                "Figures 3 and 4: the curves cross",
            )
            for v in both
        ),
        (
            "Main result",
            _verdict(all(light)),
            "In light traffic, burstier arrivals have a shorter mean wait.",
            "Figures 3 and 4: the curves cross",
        ),
        (
            "Tables 4 and 5 as mean waits",
            _verdict(not misses(true_means)),
            "They are the mean waits of those who find the server idle and busy only for Poisson "
            "arrivals. Table 4 says that bursts shorten the first group's wait; at load 0.36 they "
            f"lengthen it, from {steady:.3f} to {bursty:.3f}.",
            "Past the paper: who really gains?",
        ),
    ]


def findings() -> list[Finding]:
    """A computed verdict on every table, figure and principal result."""
    method, *figures, main, groups = _claim_findings()
    rows = [main, method, *figures, *_table_findings(), groups]
    return [Finding("kasahara", *row) for row in rows]
