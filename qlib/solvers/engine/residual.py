"""Discounted counts of the arrivals in a vacation that ends below the threshold.

A tagged customer splits a vacation into the time before it and the time r after it. What happens
on each side does not depend on s, so it is tabulated once over r and then integrated against
exp(-s r) for any s.
"""

from __future__ import annotations

from functools import cached_property, partial

import numpy as np

from qlib.models import limits
from qlib.models.base import Array
from qlib.models.errors import ConvergenceError
from qlib.models.scipy_laws import gauss_points
from qlib.solvers import panels, series
from qlib.solvers.engine.steady import Steady
from qlib.solvers.weights import poisson, poisson_reach

_WIDTH = 4.5  # the mean number of events in the widest panel
_MOST_PAIRS = 1e9  # entries of the table over (r, k, d): minutes of work
_EVENTS = np.arange(poisson_reach(_WIDTH, 1e-18))


class Residual:
    """Tables over the time r that is left of a vacation, with one row a quadrature node."""

    def __init__(self, state: Steady, tagged: bool) -> None:
        assert state.vacation is not None and state.vacation_counts is not None
        self._clock = clock = state.clock
        counts, size = state.vacation_counts, state.policy.threshold
        weights = counts.sum(axis=(1, 2))
        likely = series.tails(weights[:size]) > 1e-14 * weights[1:].sum()
        self._size = size = max(int(np.count_nonzero(likely)), 1)
        self._counts = series.padded(counts, size)
        survival = panels.survival(state.vacation)
        self._survival = survival.at

        # By `end` the vacation is over, or has brought more arrivals than are followed.
        events = clock.events_to_count(size, 35.0)
        areas = series.tails(survival.coefficients[:, 0] * np.diff(survival.edges))
        end = survival.edges[np.count_nonzero(areas > 1e-14 * areas[0])]
        end = min(end, (events + 9 * events**0.5 + 35) / clock.rate)
        self._commutes = clock.phases == 1 and size > 64 and state.queue.load < 1
        table = end * clock.rate / _WIDTH * panels.ORDER * self._counts.size
        pairs = 0 if self._commutes or not tagged else table * size / 2
        if table > limits.MAX_ELEMENTS or pairs > _MOST_PAIRS:
            raise ConvergenceError(
                f"With threshold={state.policy.threshold}, too much can happen in one vacation "
                f"of {state.vacation} to find this distribution; use its moments, or simulate."
            )
        # Each panel of the survival function is cut into equal parts.
        edges = np.r_[survival.edges[survival.edges < end], end]
        parts = np.r_[0, np.ceil(np.diff(edges) * clock.rate / _WIDTH).cumsum()]
        self._edges = np.interp(np.arange(parts[-1] + 1), parts, edges)
        self._r = gauss_points(self._edges[:-1], self._edges[1:])[0]
        self._kept: dict[int, Array] = {}
        self.numbers_per_point = self._r.size // 4 + int(pairs / table * self._counts.size) // 16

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
        by_panel = table.reshape(len(table) // panels.ORDER, panels.ORDER, -1)
        return (panels.TO_LEGENDRE.T @ by_panel).reshape(len(table), -1)

    @cached_property
    def _lasting(self) -> Array:
        """The counts in a time r, where the vacation is longer than r."""
        return self._polynomials(self._after * self._survival(self._r).reshape(-1, 1, 1, 1))

    def _straddling(self, nodes: slice) -> Array:
        """Customer k + 1 comes with r left, and d > k come in all: one block for each (k, d)."""
        size, m, arriving = self._size, self._clock.phases, self._clock.D.copy()
        before, after, arriving[0] = self._before[nodes], self._after[nodes], 0.0
        # Add the batches that start with customer k + 1, and take away those that ended before it.
        starts = np.concatenate([before, -self._times(before, arriving)], axis=3)
        ends = np.concatenate([self._times(after.mT, arriving.mT).mT, after], axis=2)
        ends = ends.swapaxes(1, 2).reshape(len(after), 2 * m, -1)
        total, blocks = np.zeros((len(after), m, size * m)), []
        for k in range(size):
            total[:, :, k * m :] += starts[:, k] @ ends[:, :, : (size - k) * m]
            blocks.append(total.reshape(-1, m, size, m)[:, :, k + 1 :].swapaxes(1, 2).copy())
        return self._polynomials(np.concatenate(blocks, axis=1))

    def _straddled(self, weights: Array) -> Array:
        """The integrals of `_straddling`, which is made a piece at a time and kept if it fits."""
        width = self._size * self._counts.size // 2
        step, total = panels.ORDER * max(1, 100_000 // width), np.zeros(1)
        for first in range(0, weights.shape[1], step):
            table = self._kept.get(first)
            if table is None:
                table = self._straddling(slice(first, first + step))
                if (first + step) * width < 2 * limits.MAX_ELEMENTS:
                    self._kept[first] = table
            part = weights[:, first : first + step]
            total = total + part @ table[: part.shape[1]]
        return total

    def counts(self, s: Array, b: Array | None, rates: Array) -> tuple[Array, Array]:
        """The series for one vacation, and I less its first term, which must not cancel.

        `rates` is the series of the tagged pair, or of D(z) - s alone if b is None.
        """
        size, m = self._size, self._clock.phases
        weights = panels.filon(self._edges, s)
        weights = np.concatenate([weights.real, weights.imag])

        def blocks(found: Array) -> Array:
            real, imaginary = found.reshape(2, len(s), -1, m, m)
            return (real + 1j * imaginary).swapaxes(0, 1)

        lasting = blocks(weights @ self._lasting[: weights.shape[1]])
        discounted = series.product(lasting, rates[..., -m:, -m:], size)
        leaving = -discounted[0]
        discounted[0] += self._clock.identity
        if b is None:
            return discounted, leaving

        out = np.zeros((size, len(s), 2 * m, 2 * m), dtype=complex)
        powers = series.powers(b, size).T[:, :, None, None]
        out[:, :, :m, :m], out[:, :, m:, m:] = self._counts[:, None] * powers, discounted
        if self._commutes:
            # With one phase, the corner is a divided difference of the diagonal.
            gap = rates[..., :1, :1] - rates[..., 1:, 1:]
            change = series.product(out[..., :1, :1] - discounted, rates[..., :1, 1:], size)
            out[..., :1, 1:] = series.renewal(change, -gap, 1 / gap[0], size)
        elif size > 1:
            straddled = blocks(self._straddled(weights))
            for k in range(size - 1):
                out[k + 1 :, :, :m, m:] += powers[k] * straddled[: size - k - 1]
                straddled = straddled[size - k - 1 :]
        both = np.zeros_like(out[0])
        both[:, m:, m:] = leaving
        both[:, :m, :m] = self._leaving
        return out, both

    @cached_property
    def _leaving(self) -> Array:
        """I less the chance of no arrival in a vacation."""
        areas = np.diff(self._edges) @ self._lasting[:: panels.ORDER]
        return -areas.reshape(self._counts.shape)[0] @ self._clock.D[0]
