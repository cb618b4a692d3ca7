"""From a Laplace transform back to a survival function, with an estimate of the error.

If F is the Laplace transform of f, then the trapezoidal rule on Bromwich's integral gives

    f(t) = (2 / P) Re of the sum over k >= 0 of F(s_k) exp(s_k t),   s_k = (a + 2 pi i k) / P,

with the first term halved. This is the Fourier series of f(t) exp(-a t / P), made periodic with
period P. One period, and so one set of transforms, serves the whole octave P / 8 < t <= P / 4.

In place of Euler summation, the series is cut off by a smooth window. A kink then spoils the sum
only near itself, and the same terms under a bump-shaped window tell by how much. That estimate,
and the treatment of kinks and ripples below, are ours.

References
----------
Abate and Whitt (1992), The Fourier-series method for inverting transforms of probability
distributions, Queueing Systems 10.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cache, partial
from typing import NamedTuple, Self

import numpy as np

from qlib.models.base import Array
from qlib.models.durations import Discrete, Duration
from qlib.models.errors import ConvergenceError
from qlib.numerics import series
from qlib.numerics.chunks import Function, in_chunks
from qlib.numerics.transforms import transforms

_DAMPING = 27.0  # a: later periods leak in by exp(-27), and rounding is magnified by exp(27 / 4)
_STEEPNESS = 10.6  # the cut-off falls from 1 to 0, but for 1e-13 at each end
_TERMS = 160  # enough for a smooth function; they are doubled until the error is small
_BLURRED_TERMS = _TERMS << 7  # where a grainy function is averaged instead
_MOST_TERMS = _TERMS << 12
_FARTHEST = 1e9  # a ripple with so many cycles to a period has steps too fine to matter
_FADED = 1e-11  # the share of a ripple, left by the start of an octave, that can be ignored
_SAFETY = 3  # the error is taken as this many times the sum under a bump

# The absolute error that is aimed for at first, settled for after a few doublings, and accepted
# at the very end. The stated accuracies are 1e-8, and 1e-5 with kinks.
_SMOOTH_ERRORS = 2e-10, 2e-9, 1e-8
_KINKED_ERRORS = 1e-7, 3e-6, 8e-6


def bromwich_line(stop: int, start: int = 0) -> Array:
    """The points s_k for start <= k < stop, if the period is 1."""
    return _DAMPING + 2j * np.pi * np.arange(start, stop)


def has_corners(law: Duration) -> bool:
    """Does the law have atoms, or a density that starts or stops away from 0?"""
    return law.low > 0 or law.high < math.inf


class Smoothness(NamedTuple):
    """What is known in advance about the function."""

    kinked: bool = False  # its slope may jump
    grainy: bool = False  # it may have more small jumps and kinks than can be resolved
    periods: Sequence[tuple[float, float]] = ()  # it may ripple: (period, share left after one)

    @classmethod
    def of(cls, laws: Iterable[Duration], repeated: Iterable[Duration]) -> Self:
        """That of a sum of these `laws`, of which the `repeated` may occur many times."""
        laws = list(laws)
        periods = [
            (law.mean(), abs(transforms(law, np.array([2j * np.pi / law.mean()]))[0][0]))
            for law in repeated
        ]
        grainy = any(isinstance(law, Discrete) and law.low < law.high for law in laws)
        return cls(any(map(has_corners, laws)), grainy, periods)


class FourierSeries:
    """The survival function of a measure without atoms, from its `transform` and total `mass`."""

    def __init__(self, transform: Function, mass: float, smoothness: Smoothness) -> None:
        self._laplace = lambda s: (mass - transform(s)) / s
        self._smoothness = smoothness
        # For each period and first k, the values of 2 F(s_k) / P that have been found.
        self._terms: dict[tuple, Array] = defaultdict(partial(np.empty, 0))

    def __call__(self, t: Array, sought: Array | None = None) -> Array:
        """The values at times t > 0; given `sought`, only well enough to compare with it."""
        values = np.empty(len(t))
        unsettled = np.arange(len(t))
        count = _TERMS
        while True:
            found, error = self._estimate(t[unsettled], count)
            values[unsettled] = found
            rough = ~(error <= self._goal(found, count))
            if sought is not None:
                rough &= error > 0.03 * abs(found - sought[unsettled])
            unsettled = unsettled[rough]
            if not rough.any():
                return values
            if self._smoothness.grainy and count >= _BLURRED_TERMS:
                # A Gaussian window averages over a normal law about t, of deviation below 0.05% t.
                blur = np.exp((bromwich_line(count) * 7.5 / (2 * np.pi * count)) ** 2 / 2)
                blur[0] /= 2
                values[unsettled] = self._sums(t[unsettled], blur[:, None])[:, 0].real
                return values
            if count >= _MOST_TERMS:
                worst = error[rough].max()
                if worst < (_KINKED_ERRORS if self._smoothness.kinked else _SMOOTH_ERRORS)[2]:
                    return values
                raise ConvergenceError(
                    "The distribution changes too sharply to be resolved at a time asked about "
                    f"(error {worst:.0e}); ask a little to one side, or use simulate."
                )
            count *= 2

    def _goal(self, values: Array, count: int) -> Array:
        """The error that is good enough with so many terms."""
        if self._smoothness.kinked:
            # A far tail is held to a share of its own size, for the sake of the quantiles.
            return np.clip(1e-3 * values, _SMOOTH_ERRORS[0], _KINKED_ERRORS[count >= 4 * _TERMS])
        # A function above 1, such as a renewal function, is held to a share of its own size.
        return _SMOOTH_ERRORS[count >= 8 * _TERMS] * np.maximum(abs(values), 1)

    def _sums(self, t: Array, windows: Array, first: int = 0) -> Array:
        """[time, window]: the series from term `first` on, under `windows` [term, window]."""
        periods = _period(t)
        distinct = np.unique(periods).tolist()
        terms = self._terms
        count = len(windows)
        if new := [period for period in distinct if len(terms[period, first]) < count]:
            # Terms come by doubling, so all these periods lack the same ones. One call finds them.
            s = bromwich_line(first + count, first + len(terms[new[0], first])) / np.c_[new]
            for period, more in zip(new, self._laplace(s.ravel()).reshape(s.shape), strict=True):
                terms[period, first] = np.append(terms[period, first], 2 / period * more)
        out = np.empty((len(t), windows.shape[1]), complex)
        for period in distinct:
            chosen = periods == period
            polynomial = partial(series.evaluate, terms[period, first][:count, None] * windows)
            out[chosen] = in_chunks(polynomial, np.exp(2j * np.pi * t[chosen] / period), count)
        return out * np.exp(_DAMPING * t / periods)[:, None]

    def _estimate(self, t: Array, count: int) -> tuple[Array, Array]:
        """The values from `count` terms, and their errors."""
        cut, bump = self._sums(t, _windows(count)[:, :2]).T
        values = cut.real
        error = _SAFETY * abs(bump)
        if self._smoothness.kinked and count >= 4 * _TERMS:
            for i in np.flatnonzero(error > self._goal(values, count)):
                value, left = self._without_kink(t[i], count)
                if left < error[i]:
                    values[i] = value
                    # Two close kinks can pass for one, and then the error is this geometric mean.
                    error[i] = math.sqrt(left * error[i])
        # A near-lattice hides in terms beyond the last, so look at its frequency directly.
        for length, share in self._smoothness.periods:
            term = np.minimum(_period(t) / length, _FARTHEST)
            hidden = (count / 2 < term) & (term < _FARTHEST) & (share ** (term / 8) > _FADED)
            for k in set(term[hidden]):
                ripple = self._sums(t[term == k], _windows(_TERMS)[:, 1:2], int(k) - _TERMS // 2)
                error[term == k] = np.maximum(error[term == k], _SAFETY * abs(ripple[:, 0]))
        return values, error

    def _without_kink(self, t: float, count: int) -> tuple[float, float]:
        """Fit one kink to the last terms, take it out exactly, and sum and judge the rest.

        A ramp that began a time `past` before t has the terms slope * exp(s past) / s**2. So the
        phase that they gain between two windows gives `past`, and their size gives the slope.
        """
        period = _period(t)
        s = bromwich_line(count) / period
        windows = _windows(count)
        terms = self._terms[period, 0][:count] * np.exp(s * t)
        lower, upper = terms * s**2 @ windows[:, 3:]
        past = np.angle(upper * lower.conjugate()) / (0.1 * count * s[1].imag)
        ramp = 2 / period * np.exp(s * past)
        slope = (lower / (ramp @ windows[:, 3])).real
        cut, bump, early = (terms - slope * ramp / s**2) @ windows[:, :3]
        return cut.real + slope * max(past, 0.0), _SAFETY * max(abs(bump), abs(early) / 2)


def _period(t: Array | float) -> Array:
    """The period that serves each time."""
    return 4 * 2.0 ** np.ceil(np.log2(t))


@cache
def _windows(count: int) -> Array:
    """[term, window]: the cut-off; bumps at 1/2 and 1/4 of the terms; bumps at 0.45 and 0.55."""
    x = np.arange(count) / count
    cut = np.array([math.erfc(_STEEPNESS * (point - 0.5)) / 2 for point in x])
    cut[0] /= 2
    bumps = np.c_[x - 0.5, 2 * x - 0.5, x - 0.45, x - 0.55]
    return np.c_[cut, np.exp(-((_STEEPNESS * bumps) ** 2))]
