"""The counts of arrivals in any length of time t, exp(D(z) t), as sums of the rows of one table.

For short times the rows are the powers of K(z), and uniformization weighs them. Under a fast
clock there would be too many, so the rows are then the counts at the points of a `dyadic_grid`,
and interpolation weighs them. Either way the accuracy is absolute, about 1e-14.
"""

import math
from functools import cached_property, partial

import numpy as np

from qlib.models.base import Array
from qlib.numerics import dyadic_grid, series
from qlib.numerics.uniformization import poisson_pmf, poisson_sums, right_truncation_point
from qlib.solvers.bmap_g1.arrival_counts import UniformizedBMAP

_FLOOR = 1e-18  # Poisson weights below the rounding of their sum
FEW_EVENTS = 350  # the mean number of events beyond which the grid has the fewer rows
_AT_A_TIME = 16  # powers: enough for large matrix products, by a step that is still short
_FINE = 16  # points to an event in the grid's lowest octave


class CountTable:
    """The first `size` counts in times up to `longest`, times a series `start` on their left."""

    def __init__(
        self, bmap: UniformizedBMAP, size: int, longest: float, start: Array | None = None
    ) -> None:
        self._bmap = bmap
        self._start = bmap.identity[None] if start is None else start[:size]
        self.rows = right_truncation_point(longest * bmap.rate, _FLOOR) + 1
        self.size = min(size, self.rows * len(bmap.batch_tails) + len(self._start) - 1)
        self._by_powers = longest * bmap.rate < FEW_EVENTS + 1
        # A chain of n states makes no bump narrower than 1 / sqrt(n) of the time gone by.
        self._points = 32 + 8 * math.isqrt(size * bmap.phases) + 4 * bmap.phases
        self._octaves, self._width = dyadic_grid.shape(longest * bmap.rate * _FINE, self._points)
        if not self._by_powers:
            self.rows = self._octaves * self._width
        self.elements = self.rows * self.size * bmap.phases**2

    def weighted(self, times: Array, masses: Array) -> Array:
        """For each row, the sum of masses[i] times the counts in times[i]: (rows, count, m, m)."""
        events = times * self._bmap.rate
        table = self._table
        if self._by_powers:
            most = right_truncation_point(events.max(), _FLOOR) + 1
            table = table[:most, : most * len(self._bmap.batch_tails) + len(self._start) - 1]
            weights = poisson_sums(events, masses, 0, len(table))
            found = weights @ table.reshape(len(table), -1)
        else:
            weights = dyadic_grid.anterpolate(events * _FINE, masses, self._points, self._octaves)
            weights = weights.reshape(len(times), -1)
            # Reading the table takes most of the time, so only the runs of rows in use are read.
            used = weights.any(axis=0) | (np.arange(len(table)) == 0)
            runs = np.flatnonzero(np.diff(used, prepend=False, append=False)).reshape(-1, 2)
            found = series.add(*(weights[:, a:b] @ table[a:b].reshape(b - a, -1) for a, b in runs))
        return found.reshape(len(times), *table.shape[1:])

    def at(self, times: Array) -> Array:
        """The counts in each of these times."""
        return self.weighted(times[:, None], np.ones((len(times), 1)))

    @cached_property
    def _table(self) -> Array:
        bmap = self._bmap
        if self._by_powers:
            return self._powers(bmap.K, self.rows)
        # Capped, the series keep their row sums, against which rounding is checked in each octave.
        multiply = partial(series.capped_product, size=self.size + 1)
        weights = poisson_pmf(np.array([1 / _FINE]), np.arange(_FINE))
        K = series.capped(bmap.K, self.size + 1)
        spacing = series.mixture(weights, K, bmap.identity[None], multiply)[:, 0]
        tables = []
        for _ in range(self._octaves):
            spacing = spacing / bmap.row_sums(spacing)[:, None]
            tables.append(self._powers(spacing, self._width))
            spacing = multiply(spacing, spacing)
        return np.concatenate(tables)

    def _powers(self, step: Array, count: int) -> Array:
        """`start` times the first `count` powers. Each pass moves the latest few on by as many."""
        terms, r, phases = self._start.shape
        table = np.zeros((self.size, count * r, phases))
        table[:terms, :r] = self._start
        known = latest = r
        floor = _FLOOR**2 * abs(self._start).max()
        while known < count * r:
            step = series.trimmed(step, _FLOOR**2)
            earlier = table[:, known - latest : min(known, count * r - latest)]
            more = series.product(series.trimmed(earlier, floor), step, self.size)
            table[: len(more), known : known + latest] = more
            known += latest
            if latest < _AT_A_TIME * r:
                step = series.product(step, step, self.size)
                latest *= 2
        return table.reshape(self.size, count, r, phases).swapaxes(0, 1).copy()
