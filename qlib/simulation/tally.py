"""Histograms of fixed size that resolve atoms and narrow peaks, in any unit of time."""

from typing import NamedTuple

import numpy as np

from qlib.models.base import Array
from qlib.simulation.estimates import BATCHES

SAME = 1e-9  # times that differ by less than this fraction differ only by rounding
_PILOT = 16_384  # the values from which the cells are chosen
_RANKS = 1024
_OCTAVES = 64
_SHIFT = 52 - 9  # dropping these bits of a float leaves a logarithm, 512 steps to an octave


class Cells(NamedTuple):
    """Cells in rising order: their ends (equal for an atom), means, and weight in each batch."""

    lower: Array
    upper: Array
    means: Array
    weights: Array  # shape (cells, batches)


def whole_cells(batches: list[Array]) -> Cells:
    """One cell for each whole number, from the weights of 0, 1, 2, ... in each batch."""
    weights = np.zeros((max(map(len, batches)), len(batches)))
    for batch, row in enumerate(batches):
        weights[: len(row), batch] = row
    values = np.arange(len(weights), dtype=float)
    return Cells(values, values, values, weights)


class Tally:
    """Sort times into cells: one at each of some thousands of points, and one between each pair.

    The points are evenly spaced ranks of the first values seen, the values most repeated among
    them, and a logarithmic grid for the tails. So an atom has a cell of its own, no other cell
    holds much more than a thousandth of the mass, and none is wider than 1.6%.
    """

    def __init__(self, scale: float, whole: bool) -> None:
        self.scale, self.whole = scale, whole
        self.pilot: list[tuple[int, Array]] = []
        self.points = np.empty(0)
        self.smallest, self.largest = np.inf, 0.0

    def add(self, batch: int, values: Array) -> None:
        """Count some values in a batch."""
        from qlib.simulation.loops import classify

        if not len(values):
            return
        if not len(self.points):
            self.pilot.append((batch, values.copy()))
            if sum(len(part) for _, part in self.pilot) >= _PILOT:
                self._choose_points()
            return
        self.smallest = min(self.smallest, values.min())
        self.largest = max(self.largest, values.max())
        classify(values, self.grid, self.weights[batch], self.sums)

    def cells(self) -> Cells:
        """The cells in which anything fell."""
        if self.pilot:
            self._choose_points()
        if not len(self.points):
            return whole_cells([np.empty(0)] * BATCHES)
        ends = np.repeat(np.append(0.0, self.points), 2)[1:].clip(self.smallest, self.largest)
        totals = self.weights.sum(axis=0)
        kept = np.flatnonzero(totals)
        lower, upper = ends[kept], ends[kept + 1]
        means = np.clip(self.sums[kept] / totals[kept], lower, upper)
        return Cells(lower, upper, means, self.weights[:, kept].T.copy())

    def _choose_points(self) -> None:
        seen = np.sort(np.concatenate([part for _, part in self.pilot]))
        starts = np.flatnonzero(_distinct(seen))
        repeats = np.diff(starts, append=len(seen))
        typical = seen[starts + repeats // 2]
        ranked = np.repeat(typical, repeats)[:: max(len(seen) // _RANKS, 1)]
        common = np.argsort(-repeats, kind="stable")[: min(np.sum(repeats > 1), 2 * _RANKS)]

        top = np.frexp(max(seen[-1], self.scale))[1] + 24
        first_key = np.ldexp(1.0, top - _OCTAVES).view(np.int64) >> _SHIFT
        grid = ((first_key + np.arange(512 * _OCTAVES)) << _SHIFT).view(np.float64)
        tails = np.append(np.arange(4096), grid[::8].round()) if self.whole else grid[::8]
        points = np.sort(np.concatenate([[0, np.inf], ranked, typical[common], tails]))
        self.points = points[_distinct(points)]
        # A value with key k belongs to one of the points guide[k], ..., guide[k + 1].
        guide = [[0], np.searchsorted(self.points, grid[1:] * (1 - SAME)), [len(self.points) - 1]]
        self.grid = SAME, _SHIFT, first_key, np.concatenate(guide).astype(np.int16), self.points
        self.weights = np.zeros((BATCHES, 2 * len(self.points)))
        self.sums = np.zeros(2 * len(self.points))
        pilot, self.pilot = self.pilot, []
        for batch, values in pilot:
            self.add(batch, values)


def _distinct(ordered: Array) -> Array:
    return np.append(True, ordered[1:] > ordered[:-1] * (1 + 2 * SAME))
