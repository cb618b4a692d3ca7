"""The vocabulary of `scipy.stats` for the distributions in a result.

A solver supplies the few underscored methods; checking, shapes and quantiles are done here.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.models import checks, limits
from qlib.models.base import Array
from qlib.models.errors import ConvergenceError, ModelError


def elementwise(
    name: str, values: ArrayLike, function: Callable[[Array], Array], kinds: str = "iuf"
) -> Any:
    """Apply a function of flat arrays to a number or an array of any shape."""
    points = checks.points(name, values, kinds)
    result = function(points.ravel()) if points.size else points
    return result.reshape(points.shape) if points.ndim else result[0].item()


def transform(s: ArrayLike, function: Callable[[Array], Array]) -> Any:
    """Check the argument of a Laplace-Stieltjes transform, and apply `function` where s != 0."""

    def checked(points: Array) -> Array:
        if (points.real < 0).any() or np.isinf(points).any():
            raise ModelError(f"s={checks.shown(s)} is out of range; give finite s with Re s >= 0.")
        values, away = np.ones_like(points), points != 0
        if away.any():
            found = function(points[away])
            values[away] = found if points.dtype.kind == "c" else np.clip(found.real, 0, 1)
        return values

    return elementwise("s", s, checked, kinds="iufc")


class Distribution:
    """A law on [0, inf)."""

    largest: float = math.inf  # the end of the support

    def _moment(self, k: int) -> float:
        """The raw moment of order k >= 1."""
        raise NotImplementedError

    def _sf(self, x: Array) -> Array:
        """P(X > x) for 0 <= x < largest."""
        raise NotImplementedError

    def _cdf(self, x: Array) -> Array:
        """P(X <= x) for 0 <= x < largest."""
        return 1 - self._sf(x)

    def _ppf(self, levels: Array) -> Array:
        """Quantiles for levels strictly between 0 and 1."""
        raise NotImplementedError

    def _smallest(self) -> float:
        """The start of the support."""
        return 0.0

    def _grid(self, x: Array) -> Array:
        return x

    def moment(self, k: int) -> float:
        """The raw moment of order k; inf if it does not exist."""
        k = checks.whole_number("k", k, least=0, most=limits.MAX_MOMENT)
        known = self.__dict__.setdefault("_moments", {0: 1.0})
        if k not in known:
            try:
                with np.errstate(over="raise", invalid="raise"):
                    known[k] = float(self._moment(k))
            except (FloatingPointError, OverflowError):
                raise ConvergenceError(
                    f"The moment of order k={k} is too large for floating point; "
                    "ask for a lower one, or use a larger unit of time."
                ) from None
        return known[k]

    def mean(self) -> float:
        """The mean."""
        return self.moment(1)

    def var(self) -> float:
        """The variance."""
        second = self.moment(2)
        return second if second == math.inf else max(second - self.mean() ** 2, 0.0)

    def std(self) -> float:
        """The standard deviation."""
        return math.sqrt(self.var())

    def cdf(self, x: ArrayLike) -> Any:
        """P(X <= x)."""
        return elementwise("x", x, lambda points: self._probability(points, self._cdf, 0.0))

    def sf(self, x: ArrayLike) -> Any:
        """P(X > x)."""
        return elementwise("x", x, lambda points: self._probability(points, self._sf, 1.0))

    def _probability(self, x: Array, function: Callable[[Array], Array], below: float) -> Array:
        values = np.where(x < 0, below, 1 - below)
        inside = (x >= 0) & (x < self.largest)
        if inside.any():
            points, back = np.unique(self._grid(x[inside]), return_inverse=True)
            # Rounding may leave a value a hair outside [0, 1] or out of order.
            ordered = np.minimum if below else np.maximum
            values[inside] = ordered.accumulate(np.clip(function(points), 0, 1))[back]
        return values

    def ppf(self, q: ArrayLike) -> Any:
        """The smallest x with P(X <= x) >= q."""

        def quantiles(levels: Array) -> Array:
            if ((levels < 0) | (levels > 1)).any():
                raise ModelError(f"q={checks.shown(q)} is not a probability; give 0 <= q <= 1.")
            values = np.full_like(levels, self.largest)
            inside = (levels > 0) & (levels < 1)
            if inside.any():
                values[inside] = self._ppf(levels[inside])
            if (levels == 0).any():
                values[levels == 0] = self._smallest()
            return values

        return elementwise("q", q, quantiles)

    def __repr__(self) -> str:
        return f"<distribution with mean {self.mean():.6g}>"


class CountDistribution(Distribution):
    """A law on 0, 1, 2, ... Its `_pmf`, `_sf` and `_cdf` are given arrays of integers."""

    def _pmf(self, n: Array) -> Array:
        """P(X = n) for 0 <= n <= largest."""
        raise NotImplementedError

    def _guess(self, levels: Array) -> Array:
        """Where the search for these quantiles starts."""
        return np.zeros_like(levels)

    def _grid(self, x: Array) -> Array:
        return np.minimum(x, 2.0**62).astype(np.int64)

    def pmf(self, n: ArrayLike) -> Any:
        """P(X = n)."""

        def masses(x: Array) -> Array:
            values = np.zeros_like(x)
            inside = (x >= 0) & (x <= self.largest) & np.isfinite(x) & (x == np.floor(x))
            if inside.any():
                values[inside] = np.clip(self._pmf(self._grid(x[inside])), 0, 1)
            return values

        return elementwise("n", n, masses)

    def _ppf(self, levels: Array) -> Array:
        def reached(n: Array) -> Array:
            # Each half of the law is compared on the side that does not cancel.
            above = self.sf(n) <= (1 - levels) * (1 + 1e-14) + 2**-54
            return np.where(levels > 0.5, above, self.cdf(n) >= levels * (1 - 1e-14))

        low, high = np.full_like(levels, -1.0), self._guess(levels)
        while not (done := reached(high)).all():
            low, high = np.where(done, low, high), np.where(done, high, 2 * high + 1)
        while (high - low > 1).any():
            middle = np.ceil((low + high) / 2)
            done = reached(middle)
            low, high = np.where(done, low, middle), np.where(done, middle, high)
        return high


class TimeDistribution(Distribution):
    """The law of a length of time, which may have atoms."""

    resolution: float = 1e-12  # `ppf` refuses a level closer to 1 than this

    def _lst(self, s: Array) -> Array:
        """E[exp(-s X)] for real or complex s != 0 with Re s >= 0."""
        raise NotImplementedError

    def _jumps(self, limit: float) -> Array:
        """The places of the atoms in (0, limit], in order."""
        return np.empty(0)

    def _scale(self) -> float:
        """A typical value, from which quantiles are sought."""
        return self.mean()

    def lst(self, s: ArrayLike) -> Any:
        """The Laplace-Stieltjes transform E[exp(-s X)], for real or complex s with Re s >= 0."""
        return transform(s, self._lst)

    def _ppf(self, levels: Array) -> Array:
        if levels.max() > 1 - self.resolution:
            raise ConvergenceError(
                f"q={levels.max()} is too close to 1 for this distribution's accuracy; "
                f"give a level of at most 1 - {self.resolution:g}."
            )
        return np.array([self._quantile(level) for level in levels])

    def _excess(self, t: float, level: float) -> float:
        """level - P(X <= t), on the side of the law that does not cancel."""
        return self.sf(t) - (1 - level) if level > 0.5 else level - self.cdf(t)

    def _quantile(self, level: float) -> float:
        from scipy.optimize import brentq

        excess = partial(self._excess, level=level)
        if excess(0.0) <= 1e-14 * level:
            return 0.0
        # Brackets are octaves, as an inverted transform serves one octave at a time.
        high = 2.0 ** math.ceil(math.log2(self._scale() * (2 if level > 0.9 else 1)))
        low = high / 2 * (1 + 1e-14)
        while excess(high) > 0:
            low, high = high, 2 * high
        while excess(low) <= 0:
            low, high = low / 2 if low > 1e-20 * self._scale() else 0.0, low
        root = float(brentq(excess, low, high, xtol=1e-300, rtol=1e-11, maxiter=2000))
        # A level inside a jump belongs exactly to the jump's place.
        jumps = self._jumps(root * (1 + 1e-10))
        return float(jumps[-1]) if jumps.size and jumps[-1] > root * (1 - 1e-10) else root
