"""What the laws of busy and idle periods share: they may live on a lattice, or have many jumps."""

import math
from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.numerics import atoms, pgf_inversion, series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.uniformization import poisson_pmf, right_truncation_point
from qlib.solvers.bmap_g1.arrival_counts import UniformizedBMAP
from qlib.solvers.bmap_g1.residual_life.count_table import CountTable
from qlib.solvers.bmap_g1.residual_life.grid import DEPTH
from qlib.solvers.bmap_g1.times import QueueTime

MOST_SUMS = 50_000  # sums of empirical values among which the largest jumps are sought
_MANY_EVENTS = 2_000  # beyond which counts are interpolated


class Period(QueueTime):
    """A period, which may be a sum of nothing but the values of one discrete law."""

    _steps: Duration | None = None  # that law, if there is one
    _offset = 0.0  # and a constant that is added to the sum
    _survival = np.empty(0)  # at the points of the lattice, as far as it has been asked for

    @cached_property
    def _span(self) -> float | None:
        found = self._steps and atoms.of(self._steps)
        return pgf_inversion.common_span(found[0]) if found else None

    def _sf(self, x: Array, sought: float | None = None) -> Array:
        span = self._span
        if span is None:
            return super()._sf(x, sought)
        steps = np.floor((x * (1 + 10 * atoms.SAME_PLACE) - self._offset) / span)
        listed = steps < pgf_inversion.MOST_STEPS
        if (most := int(steps[listed].max(initial=0))) >= len(self._survival):
            count = max(1 << most.bit_length(), 64)
            self._survival = pgf_inversion.lattice_survival(self._without_offset, span, count)
        values = np.append(self._survival, 1.0)[np.where(listed, steps, 0).clip(-1).astype(int)]
        if not listed.all():
            # This far out the steps are tiny, and the smoothed law passes through their middles.
            values[~listed] = super()._sf(self._offset + (steps[~listed] + 0.5) * span)
        return values

    def _without_offset(self, s: Array) -> Array:
        return self._lst(s)

    def _jumps(self, limit: float) -> Array:
        if self._span is None:
            return super()._jumps(limit)
        steps = math.floor((limit - self._offset) / self._span)
        return np.array([self._offset + steps * self._span][: steps >= 0])


def counts_by(bmap: UniformizedBMAP, times: Array, start: Array, size: int) -> Array:
    """start(z) exp(D(z) t) at increasing `times`, for a row series: (time, size, m)."""
    events = right_truncation_point(bmap.rate * times[-1], math.exp(-DEPTH))
    events = math.ceil(min(events, bmap.events_to_count(size, DEPTH))) + 1
    multiply = partial(series.product, size=size)
    table = CountTable(bmap, size, times[-1])
    by_table = bmap.phases > 1 and events > _MANY_EVENTS and table.elements <= limits.MAX_ELEMENTS

    def chunk(t: Array) -> Array:
        if by_table:
            found = multiply(start, np.concatenate(table.at(t), axis=2))
        else:
            weights = poisson_pmf(bmap.rate * t, np.arange(events))
            found = series.mixture(weights, bmap.K, start[:size], multiply)
        return series.padded(found, size).reshape(size, len(t), -1).swapaxes(0, 1)

    return in_chunks(chunk, times, (table.rows if by_table else events) + size * bmap.phases**2)
