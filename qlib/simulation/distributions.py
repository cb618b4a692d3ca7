"""Simulated distributions: the vocabulary of `scipy.stats`, with an interval on every figure."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.models import checks, limits
from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.simulation import estimates
from qlib.simulation.estimates import Estimate, SimulationWarning
from qlib.simulation.tally import SAME, Cells


def _points(name: str, values: ArrayLike, most: float | None = None) -> Array:
    """Numbers of any shape; from 0 to `most`, if that is given."""
    try:
        points = np.asarray(values)
        valid = points.dtype.kind in "iuf" and not np.isnan(points).any()
    except ValueError:
        valid = False
    if not valid or (most is not None and ((points < 0) | (points > most)).any()):
        wanted = "real numbers, none NaN" if most is None else f"real numbers from 0 to {most:g}"
        raise ModelError(f"{name}={checks.shown(values)} is not allowed; give {wanted}.")
    return points.astype(float)


class SimulatedTime:
    """What a run saw of a length of time. Each method returns an `Estimate`.

    `trials` is the number of independent chances that the run gave a rare event, `largest` is
    where the model ends the support, and moments from order `wild` on have infinite variance.
    """

    def __init__(
        self, name: str, cells: Callable[[], Cells], trials: float, wild: float, largest: float
    ) -> None:
        self._name, self._make_cells, self._trials = name, cells, trials
        self._wild, self._largest = wild, largest

    @cached_property
    def _cells(self) -> Cells:
        return self._make_cells()

    @cached_property
    def _running(self) -> Array:
        return np.cumsum(np.pad(self._cells.weights, [(1, 0), (0, 0)]), axis=0)

    @property
    def _totals(self) -> Array:
        if not self._running[-1].any():
            raise ModelError(f"This run saw no {self._name}; simulate more customers.")
        return self._running[-1]

    def _average(self, values: Array, order: int = 0) -> Estimate:
        if order >= self._wild:
            warnings.warn(
                f"A duration's tail is so heavy that moment {order} of {self._name} is infinite, or "
                "its estimate has infinite variance. Use cdf or ppf, or solve.",
                SimulationWarning,
                stacklevel=3,
            )
        return estimates.ratio(values @ self._cells.weights, self._totals)

    def mean(self) -> Estimate:
        """The mean."""
        return self._average(self._cells.means, 1)

    def moment(self, k: int) -> Estimate:
        """The raw moment of order k."""
        k = checks.whole_number("k", k, least=0, most=limits.MAX_MOMENT)
        if k * math.log10(self._cells.means.max(initial=1)) > 280:
            raise ModelError(f"k={k} is too high for floating point; ask for a lower moment.")
        return self._average(self._cells.means**k, k) if k else Estimate(1, 1, 1)

    def var(self) -> Estimate:
        """The variance."""
        means = self._cells.means
        return self._average((means - self._average(means).value) ** 2, 2)

    def std(self) -> Estimate:
        """The standard deviation."""
        var = self.var()
        return Estimate(*np.sqrt([var.value, var.low, var.high]))

    def lst(self, s: ArrayLike) -> Estimate:
        """The Laplace-Stieltjes transform E[exp(-s X)], for real s >= 0."""
        found = self._average(np.exp(-_points("s", s, 1e150)[..., None] * self._cells.means))
        return Estimate(*np.minimum([found.value, found.low, found.high], 1))

    def _up_to(self, x: Array) -> Array:
        """Each batch's weight at or below x; within a cell it is taken to be evenly spread."""
        lower, upper, _, weights = self._cells
        full = np.searchsorted(upper * (1 - SAME), x, side="right")
        last = np.minimum(full, len(upper) - 1)
        inside = (full == last) & (x > lower[last])
        part = np.divide(x - lower[last], (upper - lower)[last], where=inside, out=np.zeros_like(x))
        return self._running[full] + part[..., None] * weights[last]

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X <= x)."""
        x, totals = _points("x", x), self._totals
        sure = (x < 0) | (x >= self._largest)
        return estimates.probability(self._up_to(x), totals, self._trials, sure)

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x)."""
        x, totals = _points("x", x), self._totals
        sure = (x < 0) | (x >= self._largest)
        return estimates.probability(totals - self._up_to(x), totals, self._trials, sure)

    def _quantile(self, q: Array) -> Array:
        lower, upper, _, _ = self._cells
        running = self._running.sum(axis=1)
        wanted = np.maximum(q * running[-1], math.ulp(0))
        cell = np.searchsorted(running, wanted) - 1
        part = (wanted - running[cell]) / (running[cell + 1] - running[cell])
        return lower[cell] + part * (upper - lower)[cell]

    def ppf(self, q: ArrayLike) -> Estimate:
        """The smallest x with P(X <= x) >= q. Its interval inverts that of the cdf (Woodruff)."""
        q, totals = _points("q", q, 1), self._totals
        value = self._quantile(q)
        trials = estimates.effective_trials(self._up_to(value), totals, self._trials)
        levels = estimates.wilson(q, trials)
        # A run may well have seen nothing beyond a quantile this far out.
        low = np.where(q * trials < 4, 0, self._quantile(levels.low))
        high = np.where((1 - q) * trials < 4, self._largest, self._quantile(levels.high))
        return Estimate(value, low, high)

    def __repr__(self) -> str:
        if not self._running[-1].any():
            return "never seen"
        return repr(self._average(self._cells.means))


class SimulatedCount(SimulatedTime):
    """What a run saw of a number of customers or of slots. Each method returns an `Estimate`."""

    def _up_to(self, x: Array) -> Array:
        return super()._up_to(np.floor(x))

    def _quantile(self, q: Array) -> Any:
        return np.ceil(super()._quantile(q))

    def pmf(self, n: ArrayLike) -> Estimate:
        """P(X = n)."""
        n, totals = _points("n", n), self._totals
        sure = (n < 0) | (n > self._largest) | (n != np.floor(n))
        hits = self._up_to(n) - self._up_to(np.ceil(n) - 1)
        return estimates.probability(hits, totals, self._trials, sure)
