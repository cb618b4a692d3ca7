"""Kasahara, Takine, Takahashi and Hasegawa (1996): MAP/G/1 queues under an N-policy.

The recursions of the paper's sections 2 (no vacations) and 3 (vacations), in its notation
and with its equation numbers. Nothing here calls a solver of `qlib`.

The paper differentiates its transforms by Leibniz's rule. We keep the n-th derivative
divided by n!, which turns that rule into a convolution. A *series* below is an array of
such coefficients along its first axis, in powers of z - 1 or of -s.

With m phases, the arrays are:

======== ================ ==============================================================
C, D     (m, m)           The MAP's rates without and with an arrival
F        (n, n, m, m)     F[i, k]: k arrivals in i ticks of the uniformization clock theta
A, V     (n, m, m)        A[k], V[k]: k arrivals in a service, in a vacation
G        (m, m)           The phase after a first passage one level down, (2.11)
R        (n, m, m)        R[k]: k customers are present when an idle period ends
x0       (m,)             A departure empties the system
rests    (N, m)           rests[k]: per departure, the gaps between arrivals (section 2) or
                          the vacations (section 3) that begin with k waiting
======== ================ ==============================================================

References
----------
S. Kasahara, T. Takine, Y. Takahashi and T. Hasegawa, "MAP/G/1 queues under N-policy with and
without vacations", Journal of the Operations Research Society of Japan 39(2), 188-212, 1996.

V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type",
Stochastic Models 4, 183-188, 1988.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.linalg import inv, matrix_power

from qlib.models.arrivals import MMPP, Poisson
from qlib.models.base import Array
from qlib.models.checks import number, shown, whole_number
from qlib.models.durations import Deterministic, Duration, Exponential, PhaseType
from qlib.models.errors import ConvergenceError, ModelError
from qlib.models.markov import stationary
from qlib.models.policy import Policy
from qlib.models.queues import Queue

__all__ = ["Analysis", "example"]

_MAX_ROWS = 2048  # terms of a sum times phases: the table of F_m(k) is this size squared
_MAX_THRESHOLD = 200
_MAX_ORDER = 6  # n^7 times a weight of _NEGLIGIBLE still vanishes beside its sum
_NEGLIGIBLE = 1e-22  # a weight below this ends a sum over ticks


def example(load: float, r: float = math.inf, threshold: int = 5, vacations: bool = False) -> Queue:
    """The queue of section 4: services of length 1, and exponential vacations of mean 1 or none.

    Arrivals switch at rate `r` between the rates 2/11 and 20/11 of `load`. A smaller `r` is
    burstier, and infinity gives Poisson arrivals. `threshold` is the paper's N.

    >>> round(example(0.9, r=1.0).load, 12)
    0.9
    """
    load = number("load", load, positive=True)
    policy = Policy(threshold=threshold, vacation=Exponential(mean=1.0) if vacations else None)
    if r == math.inf:
        return Queue(Poisson(load), Deterministic(1.0), policy)
    r = number("r", r, positive=True)
    arrivals = MMPP([[-r, r], [r, -r]], [2 / 11 * load, 20 / 11 * load])
    return Queue(arrivals, Deterministic(1.0), policy)


class Analysis:
    r"""A queue solved by the paper's recursions.

    Parameters
    ----------
    queue
        Single arrivals, any threshold, no vacations or unlimited ones, and no setup, timer or
        capacity. The durations are constant or of phase type.
    c_max
        With vacations, keep the terms :math:`F_{m,n}` of (3.20) with :math:`m + n \le`
        `c_max`, as section 4 does. None keeps every term that a float can see.

    Examples
    --------
    The last row of Table 1, by both of the paper's routes:

    >>> paper = Analysis(example(0.9, r=1.0))
    >>> round(paper.wait_lst(), 6), round(paper.wait_little(), 6)
    (9.537497, 9.537497)
    """

    def __init__(self, queue: Queue, c_max: int | None = None) -> None:
        _require_covered(queue)
        self._c_max = math.inf if c_max is None else whole_number("c_max", c_max, least=0)
        self._service = queue.service
        self._vacation = queue.policy.vacation
        self._N = queue.policy.threshold
        self._C, self._D = C, D = queue.arrivals.matrices
        self._pi = queue.arrivals.stationary
        self._lam = queue.arrivals.mean_rate
        self._I = np.eye(len(C))
        self._theta = theta = float(-C.diagonal().min())

        gamma = _mixed_poisson_weights("service", self._service, theta, len(C))
        self._zeta = np.ones(1)
        if self._vacation is not None:
            self._zeta = _mixed_poisson_weights("vacation", self._vacation, theta, len(C))
        terms = max(len(gamma), len(self._zeta), self._N + 1)
        self._F = _counting_matrices(self._I + C / theta, D / theta, terms)
        self._A = np.tensordot(gamma, self._F[: len(gamma), : len(gamma)], 1)
        self._G = _g_matrix(self._A, self._pi)

        # `rests` and the mean idle time are first found per cycle, then scaled to a departure.
        if self._vacation is None:
            P = inv(-C) @ D
            self._R = np.zeros((self._N + 1, *C.shape))
            self._R[self._N] = matrix_power(P, self._N)
            kappa = stationary(self._R[-1] @ matrix_power(self._G, self._N))  # (2.12)
            rests = np.array([kappa @ matrix_power(P, k) for k in range(self._N)])
            idle = (rests @ inv(-C)).sum()  # (2.17)
        else:
            self._V = V = self._vacation_counts(0)[0]
            self._R = self._idle_periods(0)[0][0]
            kappa = stationary(_ramaswami_sums(self._R, self._G)[0])
            rests = np.zeros((self._N, len(C)))
            again = inv(self._I - V[0])  # any number of vacations with no arrival
            rests[0] = kappa @ again  # (3.10), and the first vacation
            for k in range(1, self._N):
                rests[k] = np.einsum("ia,iab->b", rests[:k], V[k:0:-1]) @ again  # (3.11)
            idle = self._vacation.mean() * rests.sum()
        departures = self._lam * idle / (1 - queue.load)  # a cycle; (2.10), or (3.7) and (3.12)
        self._x0 = kappa / departures
        self._rests = rests / departures

    def departure_pmf(self, count: int) -> Array:
        """Probabilities that a departure leaves 0, ..., `count` - 1 behind (section 2.3)."""
        return self._x(count).sum(axis=1)

    def size_pmf(self, count: int) -> Array:
        """Probabilities of 0, ..., `count` - 1 present at a random time, (2.23)-(2.24).

        The recursion subtracts, so its accuracy is absolute: about 1e-15.
        """
        y = self._lam * np.diff(self._x(count), axis=0, prepend=0)
        stay = inv(-self._C)
        for k in range(len(y)):
            y[k] = (y[k] + (y[k - 1] @ self._D if k else 0)) @ stay
        return np.maximum(y.sum(axis=1), 0)

    def size_factorial_moment(self, n: int = 1) -> float:
        """The `n`-th factorial moment of the number present (sections 2.3 and 2.4)."""
        n = whole_number("n", n, least=0, most=_MAX_ORDER)
        z = np.zeros(n + 3)
        z[:2] = 1
        A = _compose(self._A, z)
        R = _compose(self._R, z)
        U = self._x0 @ (_times(R, A) - A)
        X = _divide(U, np.multiply.outer(z, self._I) - A, self._pi)  # (2.5)
        M = np.multiply.outer(z[:-1], self._D)
        M[0] += self._C
        Y = _divide(self._lam * np.vstack([0 * X[0], X[:-1]]), M, self._pi)  # (2.22)
        return float(Y[n].sum() * math.factorial(n))

    def wait_little(self) -> float:
        """The paper's W_Little: the mean wait from the mean size, by Little's formula."""
        return self.size_factorial_moment(1) / self._lam - self._service.mean()

    def wait_lst(self, n: int = 1) -> float:
        """The `n`-th moment of the wait from (2.25) or (3.25); the first is W_LST."""
        return sum(self.wait_parts(n))

    def wait_parts(self, n: int = 1) -> tuple[float, float]:
        r"""What arrivals to an idle and to a busy server add to the wait's `n`-th moment.

        These are the derivatives of :math:`W_1^*` and :math:`W_2^*`, that is
        :math:`E[W^n; \text{idle}]` and :math:`E[W^n; \text{busy}]`. With `n` = 0 they
        are the probabilities that an arrival finds the server idle and busy.
        """
        n = whole_number("n", n, least=0, most=_MAX_ORDER)
        S = np.array([1, *(self._service.moment(k) / math.factorial(k) for k in range(1, n + 2))])
        idle = self._dormant_part if self._vacation is None else self._vacation_part
        scale = math.factorial(n)
        return float(idle(S[:-1])[n] * scale), float(self._busy_part(S)[n] * scale)

    def conditional_waits(self) -> tuple[float, float]:
        """The mean waits of those who find the server idle, and of those who find it busy."""
        idle, busy = self.wait_parts(1)
        p_idle, p_busy = self.wait_parts(0)
        return idle / p_idle, busy / p_busy

    def omega_mass(self) -> float:
        r"""Section 4's check :math:`\pi \Omega^*(1, 1, 0) e`, which is 1 if nothing is cut."""
        if self._vacation is None:
            raise ModelError("omega_mass needs a queue with vacations, and this one has none.")
        return float((self._pi @ self._omega(0)).sum() / (self._lam * self._vacation.mean()))

    def _x(self, count: int) -> Array:
        """The vectors x_k, by Ramaswami's recursion with (2.14)-(2.16); z B(z) = R(z) A(z)."""
        x = np.zeros((whole_number("count", count, most=100_000), len(self._I)))
        zB = np.zeros((len(self._R) + len(self._A), *self._I.shape))
        for k, Ak in enumerate(self._A):
            zB[k : k + len(self._R)] += self._R @ Ak
        x[0] = self._x0
        A_bar = _ramaswami_sums(self._A, self._G)
        B_bar = _ramaswami_sums(zB[1:], self._G)
        stay = inv(self._I - A_bar[1])
        for k in range(1, len(x)):
            j = np.arange(max(1, k + 2 - len(A_bar)), k)
            start = x[0] @ B_bar[k] if k < len(B_bar) else 0
            x[k] = (start + np.einsum("ja,jab->b", x[j], A_bar[k + 1 - j])) @ stay
        return x

    def _dormant_part(self, S: Array) -> Array:
        """W_1* of section 2.5: wait for N - k - 1 more arrivals, then for k services."""
        stay = inv(-self._C)
        H1 = np.array([matrix_power(stay, n + 1) @ self._D for n in range(len(S))])
        He = np.zeros((len(S), len(stay), 1))
        He[0] = 1
        W1 = np.zeros(len(S))
        Sk = _powers(S, self._N)
        for k in reversed(range(self._N)):
            W1 += _times(He[..., 0] @ (self._rests[k] @ H1[0]), Sk[:, k], np.multiply)
            He = _times(H1, He)
        return W1

    def _vacation_part(self, S: Array) -> Array:
        """W_1* of (3.23), its four sums gathered by the number of customers ahead."""
        N = self._N
        order = len(S) - 1
        omega = self._omega(order)
        ahead = np.zeros((len(S), omega.shape[1] + N, N, len(self._I)))
        for k, rest in enumerate(self._rests):
            ahead[:, k : k + omega.shape[1]] += np.einsum("a,nijab->nijb", rest, omega)
        p, j = np.indices(ahead.shape[1:3])
        Re = self._idle_periods(order)[1][:, np.maximum(N - 1 - p - j, 0)]
        until_start = _times(ahead, Re, np.multiply).sum(axis=(2, 3))
        return _times(until_start, _powers(S, len(p)))

    def _busy_part(self, S: Array) -> Array:
        """W_2* of (2.26) or (3.24): T(s) [sI + C + S*(s) D] = U(s), one order short of S."""
        if self._vacation is None:
            U = -self._x0 @ _compose(self._R, S)
            U[0] += self._x0
        else:
            x = _compose(self._rests, S)
            U = x - _times(x, _compose(self._V, S))
        M = np.multiply.outer(S, self._D)
        M[0] += self._C
        M[1] -= self._I
        return _divide(U, M, self._pi) @ self._D.sum(axis=1)

    def _timed(self, events: Array, later: Array, n: int) -> Array:
        """zeta[events], weighted by t^n / n! for the time t that `later` events span."""
        zeta = np.append(self._zeta, 0)[np.minimum(events + n, len(self._zeta))]
        for k in range(1, n + 1):
            zeta = zeta * (later + k) / (k * self._theta)
        return zeta

    def _vacation_counts(self, order: int) -> Array:
        """The series of V_k(s), indexed by [order, k]."""
        m: Array = np.arange(len(self._F))
        return np.tensordot([self._timed(m, m, n) for n in range(order + 1)], self._F, 1)

    def _idle_periods(self, order: int) -> tuple[Array, Array]:
        """The series of R_k^N(s) by [order, k], and of R^n(s) e by [order, n]; (3.21)-(3.22)."""
        V = self._vacation_counts(order)
        R1 = np.zeros_like(V)
        again = inv(self._I - V[0, 0])
        for n in range(order + 1):
            R1[n, 1:] = again @ (V[n, 1:] + sum(V[n - i, 0] @ R1[i, 1:] for i in range(n)))
        R = np.zeros((order + 1, V.shape[1] + self._N, *self._I.shape))
        R[0, 0] = self._I  # a threshold of 0 is met at once
        Re = np.zeros((order + 1, self._N, len(self._I)))
        for n in range(self._N):
            Re[:, n] = R.sum(axis=(1, 3))
            R[:, n : n + V.shape[1]] += _times(R[:, n], R1)
            R[:, n] = 0
        return R, Re

    def _omega(self, order: int) -> Array:
        """The series of lambda E[V] Omega(i, j, s) by [order, i, j]; the last j is "or more".

        F_{m,n}(i, j) of (3.16)-(3.17) is theta^(m+n) F_m(i) D F_n(j), and the paper's
        alternating sum over l is a beta integral, so only positive terms are left.
        """
        F = self._F
        N = self._N
        after = np.concatenate([F[:, : N - 1], F[:, N - 1 :].sum(axis=1, keepdims=True)], axis=1)
        n: Array = np.arange(len(F))
        m = n[:, None]
        kept = (m + n <= self._c_max) / self._theta
        weights = [kept * self._timed(m + n + 1, n, k) for k in range(order + 1)]
        after = self._D @ np.tensordot(weights, after, 1)
        return np.tensordot(F, after, ([0, 3], [1, 3])).transpose(2, 0, 3, 1, 4)


def _require_covered(queue: Queue) -> None:
    """Refuse a queue that the paper does not treat, or that is too large for its sums."""
    if not isinstance(queue, Queue):
        raise ModelError(f"queue={shown(queue)} is not a Queue; example() makes the paper's.")
    policy = queue.policy
    beyond = {
        "batch arrivals": len(queue.arrivals.matrices) > 2,
        f"capacity={queue.capacity}": queue.capacity is not None,
        f"setup={shown(policy.setup)}": policy.setup is not None,
        f"keep_alive={shown(policy.keep_alive)}": policy.keep_alive is not None,
        f"timeout={policy.timeout}": policy.timeout is not None,
        f"max_vacations={policy.max_vacations}": (
            policy.vacation is not None and policy.max_vacations != math.inf
        ),
        f"threshold={policy.threshold} with {queue.arrivals.phases} phases": (
            policy.threshold > _MAX_THRESHOLD
            or policy.threshold * queue.arrivals.phases > _MAX_ROWS // 4
        ),
    }
    for feature, present in beyond.items():
        if present:
            raise ModelError(f"Kasahara's recursions do not cover {feature}; use qlib.solve.")
    queue.require_stable()


def _mixed_poisson_weights(name: str, duration: Duration, theta: float, phases: int) -> Array:
    """The probabilities of 0, 1, ... Poisson(theta) events in a duration, while they matter."""
    n = np.arange(_MAX_ROWS // phases)
    weights = np.zeros(len(n))
    if isinstance(duration, Deterministic):
        events = max(theta * duration.value, 1e-300)
        weights = np.exp(n * math.log(events) - events - np.log(np.maximum(n, 1)).cumsum())
    elif isinstance(duration, PhaseType):
        step = inv(np.eye(len(duration.initial)) - duration.generator / theta)
        row = duration.initial
        exits = duration.exit_rates / theta
        for k in n:
            row = row @ step
            weights[k] = row @ exits
            if k > _MAX_ORDER and row.sum() < _NEGLIGIBLE**1.5:
                break
    if weights.sum() < 1 - 1e-10 or weights[-1] >= _NEGLIGIBLE:
        raise ModelError(
            f"{name}={shown(duration)} is beyond Kasahara's sums, which take a constant or "
            f"phase-type law that spans at most {len(n)} phase events; use qlib.solve."
        )
    return weights[: np.flatnonzero(weights >= _NEGLIGIBLE)[-1] + _MAX_ORDER + 2]


def _counting_matrices(quiet: Array, arrival: Array, terms: int) -> Array:
    """F[m, k], the coefficient of z^k in (quiet + z arrival)^m (section 3.6)."""
    size = len(quiet)
    F = np.zeros((terms, terms * size, size))
    F[0, :size] = np.eye(size)
    for m in range(1, terms):
        F[m] = F[m - 1] @ quiet
        F[m, size:] += F[m - 1, :-size] @ arrival
    return F.reshape(terms, terms, size, size)


def _ramaswami_sums(A: Array, G: Array) -> Array:
    """The sums of A[n] G^(n-k) over n >= k, for every k."""
    tails = A.copy()
    for k in reversed(range(len(A) - 1)):
        tails[k] += tails[k + 1] @ G
    return tails


def _g_matrix(A: Array, pi: Array) -> Array:
    """G by iterating (2.11). A stochastic start keeps it quick even near load 1."""
    G = np.tile(pi, (len(pi), 1))
    for _ in range(20_000):
        before = G
        G = _ramaswami_sums(A, G)[0]
        G /= G.sum(axis=1, keepdims=True)
        if np.abs(G - before).max() < 1e-15:
            return G
    raise ConvergenceError("The iteration (2.11) for G did not settle; use qlib.solve.")


def _times(a: Array, b: Array, product: Callable[..., Array] = np.matmul) -> Array:
    """The product of two series."""
    return np.array([sum(product(a[k], b[n - k]) for k in range(n + 1)) for n in range(len(a))])


def _powers(S: Array, count: int) -> Array:
    """The series of S^k by [order, k], for a scalar series that starts with 1."""
    k = np.arange(count)
    binomial = np.ones(count)  # k choose j
    term = np.eye(len(S))[0]  # the series of (S - 1)^j
    powers = np.zeros((len(S), count))
    for j in range(len(S)):
        powers += np.outer(term, binomial)
        term = _times(term, np.append(0, S[1:]), np.multiply)
        binomial = binomial * (k - j) / (j + 1)
    return powers


def _compose(coefficients: Array, S: Array) -> Array:
    """The series of the sum of coefficients[k] S^k."""
    return np.tensordot(_powers(S, len(coefficients)), coefficients, 1)


def _divide(U: Array, M: Array, pi: Array) -> Array:
    """The series of row vectors T with T M = U, where pi M[0] = 0 and M[0] e = 0.

    Each order fixes T[n] up to a multiple of pi, and the next order, times e, fixes that
    multiple: the scheme of the paper's recursions for X^(n), Y^(n) and T^(n).
    """
    scale = np.abs(M[0]).max() if len(pi) > 1 else 1.0  # keeps the unit of time out of it
    deviation = inv(M[0] + scale * pi)
    drift = M[1].sum(axis=1)
    T = np.zeros((len(U) - 1, len(pi)))
    for n in range(len(T)):
        T[n] = (U[n] - sum(T[k] @ M[n - k] for k in range(n))) @ deviation
        excess = U[n + 1] - sum(T[k] @ M[n + 1 - k] for k in range(n + 1))
        T[n] += pi * excess.sum() / (pi @ drift)
    return T
