"""Continuous `scipy.stats` laws as durations.

scipy's own higher moments can be NaN, or finite where the true one is infinite, and its generic
integration stops near 1e-8. So a law is read through its density alone, on a mesh of our own.
"""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.polynomial import legendre

from qlib.models import checks
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError, ModelError

_NODES, _WEIGHTS = legendre.leggauss(16)
_FAINTEST = -690.0  # the log of the smallest density that is still a normal float
_MOST_PANELS = 200_000


def as_duration(name: str, value: Any) -> Duration:
    """`value` as a duration, for the argument called `name`."""
    if isinstance(value, Duration):
        return value
    value = frozen(value)
    if hasattr(value, "logpdf") and hasattr(value, "support") and not is_discrete(value):
        return ScipyDuration(name, value)
    label = describe(value) if is_discrete(value) else checks.shown(value)
    raise ModelError(
        f"{name}={label} is not a duration; give Deterministic(value), "
        "Exponential(mean=...), Erlang, HyperExponential, PhaseType, Empirical, "
        "or a frozen continuous scipy.stats law such as stats.lognorm(1.0)."
    )


def frozen(value: Any) -> Any:
    """Freeze a law that needs no parameters, such as an `rv_histogram`; name other families."""
    if hasattr(value, "freeze") and not inspect.isclass(value):
        return value.freeze() if value.numargs == 0 else f"the unfrozen stats.{value.name}"
    return value.__name__ if inspect.isclass(value) else value


def is_discrete(law: Any) -> bool:
    """Is this a discrete scipy law, of the frozen kind or of the newer classes?"""
    if hasattr(law, "dist"):
        return hasattr(law.dist, "pmf")
    return any(kind.__name__ == "DiscreteDistribution" for kind in type(law).__mro__)


def describe(law: Any) -> str:
    """The call that makes a scipy law."""
    if not hasattr(law, "dist"):
        return str(law)
    arguments = [checks.shown(a) for a in law.args]
    arguments += [f"{key}={checks.shown(a)}" for key, a in law.kwds.items()]
    return f"stats.{law.dist.name}({', '.join(arguments)})"


def support(name: str, law: Any) -> tuple[float, float]:
    """The ends of a law's support, if it is one law with valid parameters."""
    with quiet():
        low, high = law.support()
    if np.ndim(low) or not low <= high:
        raise ModelError(f"{name}={describe(law)} is invalid; give each parameter one valid value.")
    return float(low), float(high)


def draw(law: Any, rng: np.random.Generator, size: int) -> Array:
    """Samples from a law of either kind."""
    values = law.rvs(size, random_state=rng) if hasattr(law, "rvs") else law.sample(size, rng=rng)
    return np.asarray(values)


@contextmanager
def quiet() -> Iterator[None]:
    """Far in a tail scipy overflows on the way to a density of 0; the results are checked."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def gauss_points(left: Array, right: Array) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights, one row a panel."""
    half = (right - left)[:, None] / 2
    return left[:, None] + half * (_NODES + 1), half * _WEIGHTS


class ScipyDuration(Duration):
    """A continuous scipy law, with panels on each of which its density is smooth."""

    law: Any
    low: float
    high: float
    edges: Array
    _lumps: Array  # (places, masses) of what lies beyond the outer edges
    _points: Array
    _log_masses: Array

    def __init__(self, name: str, law: Any) -> None:
        low, high = support(name, law)
        label = f"{name}={describe(law)}"
        if low < 0:
            raise ModelError(f"{label} can be negative, down to {low:g}; give a law on [0, inf).")
        self._keep(law=law, low=low, high=high)
        with quiet():
            edges = self._refined(self._first_edges())
            ends = edges[[0, -1]]
            above = (law.sf if hasattr(law, "sf") else law.ccdf)(ends[1]) if high < math.inf else 0
            self._keep(edges=edges, _lumps=np.array([ends, [law.cdf(ends[0]), above]]))
            if self.tail_index <= 1:
                raise ModelError(f"{label} has an infinite mean; give a law with a finite one.")
            points, masses = self.rule(edges)
            if not abs(masses.sum() - 1) < 1e-10:
                raise ModelError(
                    f"The density of {label} integrates to {masses.sum():.12g}, not 1; "
                    "give a law with an accurate pdf, or Empirical(samples)."
                )
            self._keep(_points=points, _log_masses=np.log(masses / masses.sum()))

    def log_density(self, x: Array) -> Array:
        """The log of the density, with -inf where scipy gives up in a far tail."""
        with quiet():
            values = np.asarray(self.law.logpdf(x), dtype=float)
        return np.where(np.isfinite(values), values, -np.inf)

    def rule(self, edges: Array) -> tuple[Array, Array]:
        """Points and masses that stand for the law, on a refinement of `self.edges`."""
        points, weights = gauss_points(edges[:-1], edges[1:])
        masses = np.exp(self.log_density(points.ravel()) + np.log(weights.ravel()))
        (first, last), (below, above) = self._lumps
        return np.r_[first, points.ravel(), last], np.r_[below, masses, above]

    def _first_edges(self) -> Array:
        """Panels that halve towards each finite end and double into an infinite tail."""
        low, high = self.low, self.high
        quantile = self.law.ppf if hasattr(self.law, "ppf") else self.law.icdf
        marks = np.asarray(quantile(np.array([1e-9, 1e-3, 0.1, 0.5, 0.9, 0.999, 1 - 1e-9])))
        middle, index = marks[3], math.inf

        def towards(end: float) -> Array:
            steps = (middle - end) * 0.5 ** np.arange(60)
            return end + steps[np.abs(steps) >= min(1e-9 * end, 1e-3 * abs(middle - end))]

        if high < math.inf:
            upper = towards(high)
        else:
            upper = low + (middle - low) * 2.0 ** np.arange(340)
            logs = self.log_density(upper)
            count = np.flatnonzero(logs + math.log(middle) > _FAINTEST).max(initial=0)
            upper = upper[: count + 2]
            if count >= 12:
                # A power tail has a steady slope on log scales; any lighter one keeps steepening.
                early, late = (logs[k - 4] - logs[k] for k in (count * 2 // 3, count))
                if late < 1.01 * early:
                    slope = (logs[count - 1] - logs[count]) / math.log(2)
                    # The rounding lets a whole index, whose moment is infinite, come out whole.
                    whole = abs(slope - round(slope)) < 1e-7
                    index, upper = round(slope - 1, 0 if whole else 11), upper[: count + 1]
        self._keep(tail_index=index)
        edges = np.r_[towards(low), upper]
        return np.unique(np.r_[edges, marks[(edges.min() < marks) & (marks < edges.max())]])

    def _refined(self, edges: Array) -> Array:
        """Halve panels until a Gauss rule agrees with a Lobatto rule, which sees their ends."""
        basis = legendre.Legendre.basis(12)
        nodes = np.r_[-1.0, basis.deriv().roots().real, 1.0]
        weights = 2 / (12 * 13 * basis(nodes) ** 2)
        left, right, found = edges[:-1], edges[1:], [edges]
        for depth in range(60):
            points, widths = gauss_points(left, right)
            half = (right - left) / 2
            fine = (np.exp(self.log_density(points)) * widths).sum(axis=1)
            ends = left[:, None] + half[:, None] * (nodes + 1)
            error = np.abs(np.exp(self.log_density(ends)) @ weights * half - fine)
            noise = 1e-15 * right / np.minimum(left - self.low, self.high - right)
            rough = error > np.maximum(fine * (1e-12 + noise), 1e-16 if depth > 7 else 1e-290)
            rough &= half > 1e-15 * right
            if not rough.any() or sum(map(len, found)) > _MOST_PANELS:
                break
            found.append((left + half)[rough])
            left, right = np.r_[left[rough], found[-1]], np.r_[found[-1], right[rough]]
        return np.unique(np.concatenate(found))

    def refined(self, extra: Array) -> Array:
        """`edges`, with those of `extra` that fall among them."""
        return np.union1d(self.edges, extra[(self.edges[0] < extra) & (extra < self.edges[-1])])

    def _terms(self, k: int) -> Array:
        with quiet():
            return np.exp(k * np.log(self._points) + self._log_masses) if k else self._masses

    @property
    def _masses(self) -> Array:
        return np.exp(self._log_masses)

    def excess(self, k: int) -> float:
        """The part of moment k that lies in a power tail beyond the last edge."""
        if self.tail_index == math.inf:
            return 0.0
        end = self.edges[-1:]
        with quiet():
            height = float(np.exp((k + 1) * np.log(end) + self.log_density(end))[0])
        return height / (self.tail_index - k)

    def reach(self, k: int, floor: float) -> float:
        """A length beyond which lies less than the share `floor` of moment k."""
        rest = self._terms(k)[::-1].cumsum()[::-1] + self.excess(k)
        last = np.count_nonzero(rest > floor * rest[0])
        if last == len(rest):
            return math.inf if self.tail_index < math.inf else float(self.edges[-1])
        return float(self.edges[np.searchsorted(self.edges, self._points[last])])

    def _moment(self, k: int) -> float:
        if k >= self.tail_index:
            return math.inf
        terms = self._terms(k)
        light = self.high == self.tail_index == math.inf
        if light and not terms[-17:].sum() <= 1e-12 * terms.sum() < math.inf:
            raise ConvergenceError(
                f"Moment {k} of {self} lies beyond floating point; ask for less."
            )
        return float(terms.sum()) + self.excess(k)

    def sample(self, rng: np.random.Generator, size: int) -> Array:
        return draw(self.law, rng, size)

    def _key(self) -> tuple[Any, ...]:
        return repr(self), self.edges.tobytes()

    def __repr__(self) -> str:
        return describe(self.law)
