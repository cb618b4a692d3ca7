"""Simulated distributions: the vocabulary of `scipy.stats`, with an interval on every figure."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.models import checks, time_types
from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.simulation import estimates
from qlib.simulation.estimates import UNSEEN, Estimate, SimulationWarning
from qlib.simulation.tally import SAME, Cells

_FEW = 100  # values, below which a mean is far from normal
_MOST_DIGITS = 280  # of a power, which leaves room to sum it within floating point
_LARGEST_RATE = 1e150  # of a transform: its product with any time is still finite


@dataclass(repr=False, eq=False)
class SimulatedTime:
    """What a run saw of a length of time. Each method returns an `Estimate`."""

    _name: str
    _make_cells: Callable[[], Cells]
    _trials: float  # the independent chances that the run gave a rare event
    _step: float  # how far a rare value might lie from the usual ones; 0 for a time average
    _heavy_from: float  # estimates of moments from this order on have infinite variance
    _largest: float = math.inf  # where the model ends the support

    @cached_property
    def _cells(self) -> Cells:
        return self._make_cells()

    @cached_property
    def _running(self) -> Array:
        """Each batch's weight below each cell, of shape (cells + 1, batches)."""
        if not self._cells.weights.any():
            raise ModelError(f"This run saw no {self._name}; simulate more customers.")
        return np.cumsum(np.pad(self._cells.weights, [(1, 0), (0, 0)]), axis=0)

    @property
    def _totals(self) -> Array:
        return self._running[-1]

    @property
    def _sliver(self) -> float:
        """A weight that only interpolation within a cell can give: less than one value seen."""
        return 0.5 if self._step else 0.0

    def _average(self, function: Callable[[Array], Array]) -> Estimate:
        totals = self._totals
        found = estimates.ratio(function(self._cells.means) @ self._cells.weights, totals)
        # A run in which nobody waited does not prove a mean wait of 0, so allow for a few values
        # beyond the usual one. This matters only where the batches show next to no spread.
        usual = self._quantile(np.array(0.5))
        ends = function(np.array([usual, min(usual + self._step, self._largest)]))
        unseen = np.diff(ends)[..., 0] * min(UNSEEN / totals.sum(), 1)
        low = found.low + np.minimum(unseen, 0)
        high = found.high + np.maximum(unseen, 0)
        return Estimate(found.value, np.maximum(low, 0), high)

    def _power(self, k: int, centre: float = 0.0) -> Estimate:
        count = self._totals.sum()
        if k * math.log10(max(self._cells.means[-1] + self._step, 1)) > _MOST_DIGITS:
            raise ModelError(f"k={k} is too high for floating point; ask for a lower moment.")
        if k >= self._heavy_from:
            doubt = (
                f"A duration's tail is so heavy that moment {k} of {self._name} is infinite, "
                "or its estimate has infinite variance. Use cdf or ppf, or solve."
            )
            warnings.warn(doubt, SimulationWarning, stacklevel=3)
        elif self._step and count < _FEW:
            doubt = (
                f"This run saw {self._name} only {count:.0f} times, so the interval may be too "
                "narrow. Simulate more customers."
            )
            warnings.warn(doubt, SimulationWarning, stacklevel=3)
        return self._average(lambda x: (x - centre) ** k)

    def _mean(self) -> Estimate:
        return self._average(lambda x: x)

    def mean(self) -> Estimate:
        """The mean."""
        return self._power(1)

    def moment(self, k: int | None = None, *, order: int | None = None) -> Estimate:
        """The raw moment of order k, which scipy calls `order`."""
        k = checks.moment_order(k, order)
        return self._power(k) if k else Estimate(1, 1, 1)

    def var(self) -> Estimate:
        """The variance."""
        return self._power(2, self._mean().value)

    def std(self) -> Estimate:
        """The standard deviation."""
        var = self._power(2, self._mean().value)
        return Estimate(*np.sqrt([var.value, var.low, var.high]))

    def lst(self, s: ArrayLike) -> Estimate:
        """The Laplace-Stieltjes transform E[exp(-s X)], for real s >= 0."""
        rates = checks.within("s", s, _LARGEST_RATE)[..., None]
        found = self._average(lambda x: np.exp(-rates * x))
        # At a large s, a few values near 0 that the run never met would outweigh all the rest.
        high = np.maximum(found.high, UNSEEN / self._totals.sum() if self._step else 0)
        return Estimate(*np.minimum([found.value, found.low, high], 1))

    def _points(self, x: ArrayLike) -> Array:
        return checks.points("x", time_types.seconds("x", x))

    def _blurred(self, x: Array) -> Array:
        """[3, ...]: x, and the ends of the part of its cell that cannot be told from it.

        Values are taken to be evenly spread within a cell. If their mean is further from its
        middle than chance allows, they are not, as at the longest wait of a queue that fills.
        """
        lower, upper, means, weights = self._cells
        cell = np.minimum(np.searchsorted(upper, x), len(upper) - 1)
        low = lower[cell]
        high = upper[cell]
        chance = (high - low) / np.sqrt(weights[cell].sum(axis=-1))
        doubt = 4 * (abs(means[cell] - (low + high) / 2) - chance).clip(0)
        doubt *= (low < x) & (x < high)
        return np.array([x, x - np.clip(x - low, 0, doubt), x + np.clip(high - x, 0, doubt)])

    def _probability(self, x: ArrayLike, above: bool) -> Estimate:
        totals = self._totals
        x = self._blurred(self._points(x))
        hits = totals - self._up_to(x) if above else self._up_to(x)
        sure = (x < 0) | (x >= self._largest)
        found = estimates.probability(hits, totals, self._trials, sure, self._sliver)
        return Estimate(found.value[0], found.low.min(axis=0), found.high.max(axis=0))

    def _up_to(self, x: Array) -> Array:
        """Each batch's weight at or below x; within a cell it is taken to be evenly spread."""
        running = self._running
        lower, upper, _, weights = self._cells
        full = np.searchsorted(upper * (1 - SAME), x, side="right")
        last = np.minimum(full, len(upper) - 1)
        inside = (full == last) & (x > lower[last])
        part = np.divide(x - lower[last], (upper - lower)[last], where=inside, out=np.zeros_like(x))
        return running[full] + part[..., None] * weights[last]

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X <= x)."""
        return self._probability(x, above=False)

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x)."""
        return self._probability(x, above=True)

    def _quantile(self, q: Array) -> Array:
        lower, upper, _, _ = self._cells
        running = self._running.sum(axis=1)
        wanted = np.maximum(q * running[-1], math.ulp(0))
        cell = np.searchsorted(running, wanted) - 1
        part = (wanted - running[cell]) / (running[cell + 1] - running[cell])
        return lower[cell] + part * (upper - lower)[cell]

    def ppf(self, q: ArrayLike) -> Estimate:
        """The smallest x with P(X <= x) >= q. Its interval inverts that of the cdf.

        References
        ----------
        R. S. Woodruff, Confidence intervals for medians and other position measures, Journal of
        the American Statistical Association 47, 1952.
        """
        q = checks.within("q", q)
        value = self._quantile(q)
        trials = estimates.effective_trials(
            self._up_to(value), self._totals, self._trials, self._sliver
        )
        levels = estimates.wilson(q, trials)
        # A run may well have seen nothing beyond a quantile this far out.
        low = np.where(q * trials < UNSEEN, 0, self._quantile(levels.low))
        high = np.where((1 - q) * trials < UNSEEN, self._largest, self._quantile(levels.high))
        return Estimate(value, self._blurred(low)[1], self._blurred(high)[2])

    def isf(self, q: ArrayLike) -> Estimate:
        """The smallest x with P(X > x) <= q."""
        return self.ppf(1 - checks.within("q", q))

    def median(self) -> Estimate:
        """The quantile at 1/2."""
        return self.ppf(0.5)

    def interval(self, confidence: ArrayLike) -> tuple[Estimate, Estimate]:
        """The two quantiles between which this share of the values lies, with equal tails."""
        tail = (1 - checks.within("confidence", confidence)) / 2
        return self.ppf(tail), self.isf(tail)

    def __repr__(self) -> str:
        return repr(self._mean()) if self._cells.weights.any() else "never seen"


class SimulatedCount(SimulatedTime):
    """What a run saw of a number of customers or of slots. Each method returns an `Estimate`."""

    def _points(self, x: ArrayLike) -> Array:
        return checks.points("x", x)

    def _up_to(self, x: Array) -> Array:
        return super()._up_to(np.floor(x))

    def _quantile(self, q: Array) -> Any:
        return np.ceil(super()._quantile(q))

    def pmf(self, n: ArrayLike) -> Estimate:
        """P(X = n)."""
        n = checks.points("n", n)
        sure = (n < 0) | (n > self._largest) | (n != np.floor(n)) | np.isinf(n)
        hits = self._up_to(n) - self._up_to(np.ceil(n) - 1)
        return estimates.probability(hits, self._totals, self._trials, sure)
