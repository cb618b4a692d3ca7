"""The laws of the times in a queue that is a QBD: waits, sojourns, idle and busy periods."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any

import numpy as np

from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.solvers import qbd
from qlib.solvers.distributions import TimeDistribution
from qlib.solvers.qbd import ONE, Powers, geometric_sum, in_pieces

_TERMS = 20  # of the series for exp(x) with x <= 1
_MOST_WORK = 2e12  # floating-point operations for one distribution function: about a minute


class QueueingTime(TimeDistribution):
    """The time until a customer is first in line and the server's phase is not `pending`.

    The phase moves at the rates `A` without a departure and `B` with one. The customer starts
    first in line in phase `head`, or behind j >= 1 others in phase `second @ R**(j-1) @ lift`.
    With P_j(t) the chance of j departures by time t, Y(t) = sum of R**j @ lift @ P_j(t) obeys

        Y' = Y A + R Y B,    z' = z A + second Y B  (on the pending phases),

    where z(t) is the chance of being first in line and still held. So the law is a matrix
    exponential with non-negative terms, and no queue length is cut off. Later arrivals are
    among the moves in `A`, so they may change the server's phase.
    """

    def __init__(
        self, A: Array, B: Array, pending: Array, head: Array, second: Array, R: Powers, lift: Array
    ) -> None:
        self._A, self._B, self._pending, self._second, self._R = A, B, pending, second, R
        self._held = A[np.ix_(pending, pending)]
        self._release = (A[:, ~pending].sum(axis=1) + B.sum(axis=1))[pending]
        self._after = np.flatnonzero(B.any(axis=0))  # the few phases that follow a departure
        self._behind = geometric_sum(ONE, second[None, :], R)[0]
        total = head.sum() + self._behind @ lift.sum(axis=1)
        self._start = lift / total, head[pending] / total, head[~pending].sum() / total
        self._rate = -A.diagonal().min()
        self._first = np.r_[self._start[0].ravel(), self._start[1], self._start[2]]
        self._readout = np.zeros((len(self._first), 2))  # a state's sf and cdf
        self._readout[:-1, 0] = np.r_[np.repeat(self._behind, len(A)), np.ones(len(self._held))]
        self._readout[-1, 1] = 1.0
        self._state, self._history = self._first[None, :], [self._first @ self._readout]

    def _integrate(self, Y: Array, z: Array, times: Array, held: Array) -> tuple[Array, ...]:
        """The time integrals of Y and z from this start, and of the flow to the head of the line.

        `times` and `held` are the inverses of s - A, on all phases and on the pending ones.
        """
        leave = times @ self._B[:, self._after]
        served = geometric_sum(self._R, Y @ leave, Powers(leave[..., self._after, :]))
        flow = np.zeros_like(times[..., :1, :])
        flow[..., 0, self._after] = self._second @ served
        Y = Y @ times + self._R[0] @ served @ times[..., self._after, :]
        return Y, (z + flow[..., self._pending]) @ held, flow

    def _moment(self, k: int) -> float:
        ends = self._B.sum(axis=1)
        times = qbd.occupation_times(self._A, ends)
        held = qbd.occupation_times(self._held, self._release)
        Y, z, _ = self._start
        for order in range(1, k + 1):
            Y, z, _ = self._integrate(order * Y, order * z, times, held)
        return float(self._behind @ Y.sum(axis=1) + z.sum())

    def _lst(self, s: Array) -> Array:
        def piece(s: Array) -> Array:
            times, held = (
                np.linalg.inv(s[:, None, None] * np.eye(len(M)) - M) for M in (self._A, self._held)
            )
            _, z, flow = self._integrate(*self._start[:2], times, held)
            return self._start[2] + z[:, 0] @ self._release + flow[:, 0, ~self._pending].sum(axis=1)

        return in_pieces(piece, s, len(self._readout))

    @cached_property
    def _stay(self) -> Any:
        """One uniformized jump with no departure; a long count of arrivals makes it sparse."""
        stay = np.eye(len(self._A)) + self._A / self._rate
        if 200 * np.count_nonzero(stay) > stay.size:
            return stay
        from scipy.sparse import csr_array

        return csr_array(stay)

    def _step(self, states: Array) -> Array:
        """One jump of the uniformized equations, on rows (Y, z, the mass that has finished)."""
        size, rate = self._start[0].size, self._rate
        Y, z = states[:, :size].reshape(len(states), -1, len(self._A)), states[:, size:-1]
        served, flow = Y @ self._B[:, self._after] / rate, np.zeros((len(states), len(self._A)))
        flow[:, self._after] = self._second @ served
        Y = (Y.reshape(-1, len(self._A)) @ self._stay).reshape(Y.shape)
        Y[..., self._after] += self._R[0] @ served
        done = states[:, -1] + z @ self._release / rate + flow[:, ~self._pending].sum(axis=1)
        z = z + z @ self._held / rate + flow[:, self._pending]
        return np.column_stack([Y.reshape(len(states), -1), z, done])

    @cached_property
    def _exponential(self) -> tuple[Powers, Array]:
        """The passage of the time 1 / rate, and the Taylor series that reads a fraction of it."""
        total = term = np.eye(len(self._readout))
        series = [self._readout]
        for i in range(1, _TERMS):
            term = self._step(term) / i
            total = total + term
            series.append(term @ self._readout)
        total /= math.e
        total[-1, -1] = 1.0
        return Powers(total, self._readout.sum(axis=1)), np.hstack(series)

    def _by_squaring(self, jumps: Array) -> Array:
        (powers, series), (part, whole) = self._exponential, np.modf(jumps)
        terms = (powers.rows(self._first, whole.astype(np.int64)) @ series).reshape(-1, _TERMS, 2)
        weights = np.exp(-part)[:, None] * part[:, None] ** np.arange(_TERMS)
        return np.einsum("ti,tij->tj", weights, terms)

    def _by_stepping(self, jumps: Array) -> Array:
        width = (10 * np.sqrt(jumps) + 40).astype(np.int64)
        while len(self._history) <= jumps.max() + width.max() and self._history[-1][0] > 1e-300:
            self._state = self._step(self._state)
            self._history.append(self._state[0] @ self._readout)
        history, values = np.array(self._history), np.tile([0.0, 1.0], (len(jumps), 1))
        for i in np.flatnonzero(jumps < 2 * len(history) + 1500):
            # Poisson weights, outwards from the mode. A far tail draws on counts well below it.
            mean, mode = jumps[i], int(jumps[i])
            below = np.cumprod(np.arange(mode, max(mode - 4 * width[i], 0), -1) / max(mean, 1))
            above = np.cumprod(mean / np.arange(mode + 1, mode + width[i]))
            weights = np.r_[below[::-1], 1.0, above]
            counts = np.minimum(mode - len(below) + np.arange(len(weights)), len(history) - 1)
            values[i] = weights @ history[counts] / weights.sum()
        return values

    def _both(self, t: Array) -> Array:
        """P(X > t) and P(X <= t), each from its own sum while it is the smaller."""
        jumps, order = np.minimum(t, 2.0**61 / self._rate) * self._rate, len(self._readout)
        # Stepping ends where the tail underflows, some 700 of its own mean lengths out.
        steps = min(jumps.max(), 700 * self.mean() * self._rate) if order > 150 else 0
        row = min(len(self._A), 60 * np.count_nonzero(self._A) / len(self._A))
        stepping = steps * (2e6 + 2 * order * row + 2 * self._R[0].size * len(self._after))
        if order <= 150 or (order <= 2500 and stepping > 60 * order**3):
            values = in_pieces(self._by_squaring, jumps, order)
        elif stepping <= _MOST_WORK:
            values = self._by_stepping(jumps)
        else:
            raise ModelError(
                f"The distribution at x={t.max():g} needs {steps:.3g} steps on {order:,} states, "
                "above the limit; use moments or lst, fewer phases, or Queue."
            )
        return np.where(values < 0.5, values, 1 - values[:, ::-1])

    def _sf(self, x: Array) -> Array:
        return self._both(x)[:, 0]

    def _cdf(self, x: Array) -> Array:
        return self._both(x)[:, 1]


class BusyPeriod(TimeDistribution):
    """The time to empty a QBD that starts at level j >= 1 in phase `entry @ R**(j-1) @ K`.

    Its transform is `entry @ Z @ 1`, where Z = K G(s) + R Z G(s) and G(s) is the transform of
    the time to fall one level. Moments are the power series of both, which has positive terms.
    """

    def __init__(self, chain: qbd.Chain, entry: Array, R: Powers, K: Array) -> None:
        self._chain, self._entry, self._R, self._K = chain, entry, R, K

    def _moment(self, k: int) -> float:
        chain, R, fall = self._chain, self._R, Powers(self._chain.G, np.ones(len(self._K)))
        G, Z = [chain.G], [geometric_sum(R, self._K @ chain.G, fall)]
        for n in range(1, k + 1):
            pairs = sum((math.comb(n, i) * 1.0 * G[i] @ G[n - i] for i in range(1, n)), 0 * G[0])
            G.append(geometric_sum(chain.behind, chain.N @ (n * G[-1] + chain.up @ pairs), fall))
            earlier = sum(math.comb(n, i) * 1.0 * Z[i] @ G[n - i] for i in range(n))
            Z.append(geometric_sum(R, self._K @ G[n] + R[0] @ earlier, fall))
        return float(self._entry @ Z[k].sum(axis=1))

    def _lst(self, s: Array) -> Array:
        def piece(s: Array) -> Array:
            G = qbd.discounted_passage(self._chain.down, self._chain.local, self._chain.up, s)
            return geometric_sum(self._R, self._K @ G, Powers(G)).sum(axis=2) @ self._entry

        return in_pieces(piece, s, 16 * self._K.size)
