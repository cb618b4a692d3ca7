"""The laws of the number of customers present."""

import math

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.numerics import series
from qlib.solvers.bmap_g1.infinite_buffer import InfiniteBuffer
from qlib.solvers.distributions import Tabulated

_DIED_OUT = 1e-295  # a tail that is about to underflow


class BoundedSize(Tabulated):
    """A law given by all its probabilities."""

    def __init__(self, weights: Array) -> None:
        self._masses = weights / weights.sum()
        self.largest = len(weights) - 1.0

    def _table(self, largest: int) -> Array:
        return np.append(self._masses, 0.0)

    def _moment(self, k: int) -> float:
        masses = series.trimmed(self._masses, 0.0)
        return float(np.arange(len(masses), dtype=float) ** k @ masses)

    def var(self) -> float:
        """The variance."""
        return float((np.arange(len(self._masses)) - self.mean()) ** 2 @ self._masses)


class SizeTable:
    """The table of an infinite buffer's sizes and phases, which grows as it is asked for."""

    def __init__(self, state: InfiniteBuffer) -> None:
        self.state = state
        self._table = np.ones((1, 1))

    def through(self, largest: int) -> Array:
        """A capped table that goes beyond `largest`, or as far as floating point does."""
        most = min(limits.MAX_CAPACITY, limits.MAX_ELEMENTS // (4 * self.state.bmap.phases**2))
        while (known := len(self._table)) <= largest + 1 and self._table[-1].sum() > _DIED_OUT:
            if known > most:
                raise ModelError(
                    f"The size n={largest} is above the limit for this queue; give at most "
                    f"{most - 1:,} or a lower quantile, or use simulate."
                )
            # Growing by stages finds where a light tail ends before the table is huge.
            wanted = max(min(largest + 2, max(8 * known, 2048)), 2 * known, 12)
            self._table = self.state.probabilities(min(wanted, most + 1))
        return self._table


class UnboundedSize(Tabulated):
    """The number present as some observer sees it.

    `seen`, of shape (count, m, 1), is a series that weighs each phase and adds to the number.
    """

    def __init__(self, sizes: SizeTable, seen: Array) -> None:
        self._sizes = sizes
        self._seen = seen

    def _table(self, largest: int) -> Array:
        table = self._sizes.through(largest)[:, None]
        seen = series.capped(self._seen, len(table))
        return series.padded(series.capped_product(table, seen, len(table)), len(table))[:, 0, 0]

    def _guess(self, above: Array) -> Array:
        # Each larger table is made afresh, so start near where a geometric tail would put them.
        return np.minimum(np.ceil(1.5 * self.mean() * -np.log(above)), 4000)

    def _moment(self, k: int) -> float:
        state = self._sizes.state
        if not state.has_moment(k):
            return math.inf
        seen = series.binomial_moments(self._seen, k + 1)
        binomial = series.product(state.binomial_moments(k)[:, None], seen, k + 1)[:, 0, 0]
        # E[exp(t X)] is the generating function at z = exp(t).
        exponential = np.array([1 / math.factorial(j) for j in range(k + 1)])
        return series.compose(binomial, exponential)[k] * float(math.factorial(k))
