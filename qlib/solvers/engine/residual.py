"""Discounted counts of the arrivals in a vacation that ends below the threshold.

A tagged customer splits a vacation into the time before it and the time r after it. What happens
on each side does not depend on s, so it is tabulated once over r and then integrated against
exp(-s r) for any s.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.errors import ConvergenceError
from qlib.models.scipy_laws import gauss_points
from qlib.solvers import panels, series
from qlib.solvers.engine.steady import Steady
from qlib.solvers.weights import poisson, poisson_reach

_WIDTH = 3.0  # the mean number of events in the widest panel
_EVENTS = np.arange(poisson_reach(_WIDTH, 1e-18))


class Residual:
    """Tables over the time r that is left of a vacation, with one row a quadrature node."""

    def __init__(self, state: Steady) -> None:
        assert state.vacation is not None and state.vacation_counts is not None
        self._clock = clock = state.clock
        counts, size = state.vacation_counts, state.policy.threshold
        likely = series.tails(counts.sum(axis=(1, 2)))
        self._size = size = min(size, int(np.count_nonzero(likely > 1e-14 * likely[1])))
        self._counts = series.padded(counts, size)
        survival = panels.survival(state.vacation)
        self._survival = survival.at

        # By `end` the vacation is over, or has brought more arrivals than are followed.
        events = clock.events_to_count(size, 35.0)
        areas = series.tails(survival.coefficients[:, 0] * np.diff(survival.edges))
        end = survival.edges[np.count_nonzero(areas > 1e-14 * areas[0])]
        end = min(end, (events + 9 * events**0.5 + 35) / clock.rate)
        if end * clock.rate / _WIDTH * panels.ORDER * self._counts.size > 4 * limits.MAX_ELEMENTS:
            raise ConvergenceError(
                f"With threshold={state.policy.threshold}, too much can happen in one vacation "
                f"of {state.vacation} to find this distribution; use its moments, or simulate."
            )
        width = 2.0 ** np.floor(np.log2(_WIDTH / clock.rate))
        edges = np.r_[survival.edges[survival.edges < end], np.arange(0, end, width), end]
        self._edges = np.unique(edges)
        self._r = gauss_points(self._edges[:-1], self._edges[1:])[0]
        self.nodes = self._r.size

        multiply = partial(series.product, size=size)
        powers = [series.padded(clock.identity[None], size)]
        for _ in _EVENTS[1:]:
            powers.append(multiply(powers[-1], clock.K))
        self._powers = np.array(powers)

    def _following(self, weights: Array, counts: Array) -> Array:
        """For each row of weights over the number of events: `counts`, and then those events."""
        stacked = self._powers.swapaxes(0, 1).reshape(self._size, -1, self._clock.phases)
        after = series.product(series.trimmed(stacked, 0.0), counts, self._size)
        after = after.reshape(self._size, len(_EVENTS), *counts.shape[1:])
        return np.tensordot(weights, after, (1, 1))

    def _chances(self, lengths: Array) -> Array:
        found = poisson(self._clock.rate * lengths.ravel(), _EVENTS)
        return found.reshape(*lengths.shape, -1)

    def _times(self, table: Array, right: Array) -> Array:
        """Each row of a table of series, times the series `right`."""
        stacked = table.swapaxes(0, 1).reshape(self._size, -1, self._clock.phases)
        found = series.product(stacked, right, self._size)
        return found.reshape(self._size, len(table), *right.shape[1:]).swapaxes(0, 1)

    @cached_property
    def _after(self) -> Array:
        """The counts in a time r."""
        rows, counts = [], self._powers[0]
        for chances in self._chances(np.c_[self._r, self._edges[1:]] - self._edges[:-1, None]):
            *inside, counts = self._following(chances, counts)
            rows += inside
        return np.array(rows)

    @cached_property
    def _before(self) -> Array:
        """The counts in the time V - r, where the vacation V is longer than r."""
        # By parts, this is P(V > r) + D(z) times the counts in t integrated against P(V > r + t).
        rows, integral = [], np.zeros_like(self._counts)
        for left, r, right in zip(
            self._edges[-2::-1], self._r[::-1], self._edges[:0:-1], strict=True
        ):
            starts = np.r_[r[::-1], left]
            points, widths = gauss_points(starts, np.full_like(starts, right))
            chances = self._chances(np.maximum(points - starts[:, None], 0.0))
            own = np.einsum("ij,ijl->il", widths * self._survival(points), chances)
            later = self._following(self._chances(right - starts), integral)
            *inside, integral = np.tensordot(own, self._powers, 1) + later
            rows += inside
        table = self._times(np.array(rows[::-1]), self._clock.D)
        table[:, 0] += self._survival(self._r).reshape(-1, 1, 1) * self._clock.identity
        return table

    def _polynomials(self, table: Array) -> Array:
        """A table over the nodes as Legendre coefficients, with one column for each entry."""
        by_panel = table.reshape(len(self._r), panels.ORDER, -1)
        return (panels.TO_LEGENDRE.T @ by_panel).reshape(self.nodes, -1)

    @cached_property
    def _lasting(self) -> Array:
        """The counts in a time r, where the vacation is longer than r."""
        return self._polynomials(self._after * self._survival(self._r).reshape(-1, 1, 1, 1))

    def _straddling(self) -> Iterator[Array]:
        """For each k: customer k + 1 comes with r left, and k + 1, k + 2, ... come in all."""
        size, m, arriving = self._size, self._clock.phases, self._clock.D.copy()
        arriving[0] = 0.0
        # Add the batches that start with customer k + 1, and take away those that ended before it.
        starts = np.concatenate([self._before, -self._times(self._before, arriving)], axis=3)
        onward = self._times(self._after.mT, arriving.mT).mT
        ends = np.concatenate([onward, self._after], axis=2).swapaxes(1, 2)
        ends, total = ends.reshape(self.nodes, 2 * m, -1), np.zeros((self.nodes, m, size * m))
        for k in range(size - 1):
            total[:, :, k * m :] += starts[:, k] @ ends[:, :, : (size - k) * m]
            table = total[:, :, (k + 1) * m :].reshape(self.nodes, m, -1, m)
            yield self._polynomials(table.swapaxes(1, 2))

    @cached_property
    def _kept(self) -> list[Array]:
        """`_straddling`, if there is room to keep it."""
        fits = self.nodes * self._size * self._counts.size < 4 * limits.MAX_ELEMENTS
        return list(self._straddling()) if fits else []

    def counts(self, s: Array, b: Array | None, rates: Array) -> tuple[Array, Array]:
        """The series for one vacation, and I less its first term, which must not cancel.

        `rates` is the series D(z) - s. If b is None there is no tagging.
        """
        size, m = self._size, self._clock.phases
        weights = panels.filon(self._edges, s)
        weights = np.concatenate([weights.real, weights.imag])

        def integrated(table: Array) -> Array:
            real, imaginary = (weights @ table[: weights.shape[1]]).reshape(2, len(s), -1, m, m)
            return (real + 1j * imaginary).swapaxes(0, 1)

        discounted = series.product(integrated(self._lasting), rates, size)
        leaving = -discounted[0]
        discounted[0] += self._clock.identity
        if b is None:
            return discounted, leaving

        out = np.zeros((size, len(s), 2 * m, 2 * m), dtype=complex)
        powers = series.powers(b, size).T[:, :, None, None]
        out[:, :, :m, :m], out[:, :, m:, m:] = self._counts[:, None] * powers, discounted
        for k, table in enumerate(self._kept or self._straddling()):
            out[k + 1 :, :, :m, m:] += powers[k] * integrated(table)
        both = np.zeros_like(out[0])
        both[:, m:, m:] = leaving
        both[:, :m, :m] = self._leaving
        return out, both

    @cached_property
    def _leaving(self) -> Array:
        """I less the chance of no arrival in a vacation."""
        areas = np.diff(self._edges) @ self._lasting[:: panels.ORDER]
        return -areas.reshape(self._counts.shape)[0] @ self._clock.D[0]
