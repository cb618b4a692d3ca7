"""Histograms of fixed size that resolve atoms and narrow peaks, in any unit of time."""

from typing import NamedTuple

import numpy as np

from qlib.models.base import Array
from qlib.simulation.estimates import BATCHES

SAME = 1e-9  # times that differ by less than this fraction differ only by rounding
_PILOT = 16_384  # the values from which the cells are chosen
_RANKS = 512  # evenly spaced ranks of the pilot
_ATOMS = 2048  # its most repeated values
_OCTAVES = 48  # spanned by the logarithmic grid, half of them above the largest value seen
_SHIFT = 52 - 9  # dropping these bits of a float leaves its key: a logarithm, 512 to an octave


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
    seen = np.flatnonzero(weights.any(axis=1))
    values = seen.astype(float)
    return Cells(values, values, values, weights[seen])


class Tally:
    """Sort times into cells: one at each of some thousands of points, and one between each pair.

    The points are evenly spaced ranks of the first values seen, the values most repeated among
    them, and a logarithmic grid for the tails. So an atom has a cell of its own, and any other
    cell is at most 3% wide and holds about 0.2% of those first values. The scheme is ours.
    """

    def __init__(self, scale: float, whole: bool) -> None:
        self.scale = scale
        self.whole = whole
        self.count = 0
        self.pilot: list[tuple[int, Array]] | None = []
        self.range = np.array([np.inf, 0.0])

    def add(self, batch: int, values: Array) -> None:
        """Count some values in a batch."""
        from qlib.simulation.loops import classify

        if self.pilot is None:
            classify(values, self.grid, self.weights[batch], self.sums, self.range)
        elif len(values):
            self.pilot.append((batch, values.copy()))
            self.count += len(values)
            if self.count >= _PILOT:
                self._choose_points(self.pilot)

    def cells(self) -> Cells:
        """The cells in which anything fell."""
        if self.pilot is not None:
            self._choose_points(self.pilot)
        ends = np.repeat(self.grid[-1], 2).clip(*self.range)
        totals = self.weights.sum(axis=0)
        kept = np.flatnonzero(totals)
        lower = ends[kept - 1]
        upper = ends[kept]
        means = np.clip(self.sums[kept] / totals[kept], lower, upper)
        return Cells(lower, upper, means, self.weights.T[kept])

    def _choose_points(self, pilot: list[tuple[int, Array]]) -> None:
        seen = np.sort(np.concatenate([[0.0], *(values for _, values in pilot)]))
        starts = np.flatnonzero(_distinct(seen))
        repeats = np.diff(starts, append=len(seen))
        typical = seen[starts + repeats // 2]
        ranked = np.repeat(typical, repeats)[:: max(len(seen) // _RANKS, 1)]
        atoms = typical[repeats > 1][np.argsort(-repeats[repeats > 1], kind="stable")[:_ATOMS]]

        middle = np.frexp(max(seen[-1], self.scale))[1]
        first_key = np.ldexp(1.0, middle - _OCTAVES // 2).view(np.int64) >> _SHIFT
        tails = ((first_key + np.arange(0, 512 * _OCTAVES, 16)) << _SHIFT).view(np.float64)
        if self.whole:
            tails = np.append(np.arange(4096), tails.round())
        points = np.sort(np.concatenate([ranked, atoms, tails, [np.inf]]))
        points = points[_distinct(points)]
        # A value with key k belongs to one of the points guide[k], ..., guide[k + 1].
        keys = ((points[:-1] * (1 + SAME)).view(np.int64) >> _SHIFT) - first_key
        guide = np.bincount(keys.clip(0, 512 * _OCTAVES) + 1).cumsum().astype(np.int16)
        self.grid = SAME, _SHIFT, first_key, guide, points
        self.sums = np.zeros(2 * len(points))
        self.weights = np.zeros((BATCHES, len(self.sums)))
        self.pilot = None
        for batch, values in pilot:
            self.add(batch, values)


def _distinct(ordered: Array) -> Array:
    """A mask of the values that exceed the one before by more than rounding."""
    return np.append(True, ordered[1:] > ordered[:-1] * (1 + 2 * SAME))
