"""Ke, Huang and Chu (2010): batch arrivals, a threshold N and at most J vacations.

The closed forms are derived afresh, by counting what happens in one idle period; the
equation numbers name their counterparts in the paper. An array holds the first
coefficients of a generating function. Transforms take a real theta and are accurate in
absolute terms. Nothing here calls the general engine.
"""

import math

import numpy as np
from numpy.polynomial.polynomial import polyval
from scipy import optimize, special

from qlib.models import checks
from qlib.models.arrivals import Poisson
from qlib.models.base import Array
from qlib.models.durations import Deterministic, Duration, Empirical, PhaseType
from qlib.models.errors import ModelError
from qlib.models.queues import Queue
from qlib.models.scipy_laws import ScipyDuration

_MOST_TERMS = 1000  # composing two series takes cubic time


def _times(a: Array, b: Array) -> Array:
    """The series a(z) b(z), as long as a."""
    return np.convolve(a, b[: len(a)])[: len(a)]


def _renewed(a: Array, b: Array) -> Array:
    """The series a(z) / (1 - b(z)), for b at least as long as a."""
    result = np.zeros(len(a))
    for n in range(len(a)):
        result[n] = (a[n] + result[:n] @ b[n:0:-1]) / (1 - b[0])
    return result


def _composed(outer: Array, inner: Array) -> Array:
    """The series outer(inner(z)), as long as outer, where inner has no constant term."""
    result = np.zeros(len(outer))
    for coefficient in outer[::-1]:
        result = _times(result, inner)
        result[0] += coefficient
    return result


def _batches(law: Duration, rate: float, count: int, theta: float = 0.0) -> Array:
    """E[exp(-theta T); n batches in T] for n < count, and P(more than n) if theta is 0."""
    rows = []
    if isinstance(law, PhaseType):
        resolvent = np.linalg.inv((rate + theta) * np.eye(len(law.initial)) - law.generator)
        row = law.initial @ resolvent
        for _ in range(count):
            rows.append((row @ law.exit_rates, rate * row.sum()))
            row = rate * row @ resolvent
        return np.array(rows).T
    if isinstance(law, ScipyDuration):
        # A Poisson probability has about the same width everywhere on a square-root scale.
        marks = np.arange(0, math.sqrt(count) + 8, 0.5) ** 2 / (rate + theta)
        times, masses = law.rule(np.union1d(law.edges, marks.clip(*law.edges[[0, -1]])))
    else:
        times = law.samples if isinstance(law, Empirical) else np.array([law.mean()])
        masses = np.full(len(times), 1 / len(times))
    for n in range(count):
        logs = special.xlogy(n, rate * times) - (rate + theta) * times - math.lgamma(n + 1)
        rows.append((masses @ np.exp(logs), masses @ special.pdtrc(n, rate * times)))
    return np.array(rows).T


def _transform(law: Duration, theta: float) -> float:
    return float(_batches(law, 0.0, 1, theta)[0, 0]) if theta > 0 else 1.0


class ClosedForms:
    """The closed forms for a stable `queue` with Poisson batches, no setup and no capacity.

    Attributes
    ----------
    alpha, pi : array
        For n < N, the probability that n customers arrive in a vacation, and that a
        running total of batch sizes is ever n.
    v, d : array
        For n < N, the mean number of vacations in an idle period that begin with n
        present, and the probability that the server lies dormant with n present.

    Examples
    --------
    >>> import qlib as q
    >>> ClosedForms(q.Queue(q.Poisson(0.5), q.Deterministic(1), q.Policy(5))).mean_wait()
    4.5
    """

    def __init__(self, queue: Queue) -> None:
        if not isinstance(queue, Queue) or not isinstance(queue.arrivals, Poisson):
            raise ModelError(f"queue={checks.shown(queue)} is not a Queue with Poisson arrivals.")
        policy = queue.policy
        if queue.capacity is not None or policy.setup is not None:
            raise ModelError(f"queue={queue} has a capacity or a setup; use solve(queue).")
        queue.require_stable()
        self.S, self.V = queue.service, policy.vacation or Deterministic(0)
        self.N = checks.whole_number("threshold", policy.threshold, most=_MOST_TERMS)
        self.J = policy.max_vacations if self.V.mean() > 0 else 0
        self.rate, self.load = queue.arrivals.rate, queue.load
        self.chi = queue.arrivals.batch.table() if queue.arrivals.batch else np.array([0.0, 1.0])
        self._ahead = np.cumsum(self.chi[:0:-1])[::-1]  # P(X > n), which sums to E[X]
        self._chi = np.r_[self.chi, np.zeros(self.N)][: self.N]
        self.alpha, time_at = self._arrivals(self.V, self.N)
        one = np.eye(1, self.N)[0]
        self.pi = _renewed(one, self._chi)
        self.v, last = np.zeros(self.N), one
        if math.isinf(self.J):
            moves = self.rate * time_at[0]  # 1 - alpha_0, without the subtraction
            self.v, last = _renewed(one, np.r_[0, self.alpha[1:]] / moves) / moves, 0 * one
        else:
            for _ in range(int(self.J)):
                self.v, last = self.v + last, _times(last, self.alpha)
        self.d = _times(last, self.pi)

    def _arrivals(self, law: Duration, count: int) -> tuple[Array, Array]:
        """P(n customers arrive during `law`) for n < count, and the time spent at each n."""
        exactly, more = _batches(law, self.rate, count)
        return _composed(exactly, self.chi), _composed(more, self.chi) / self.rate

    def mean_idle_period(self) -> float:
        """The vacations, and a mean gap between batches for each dormant level."""
        return float(self.V.mean() * self.v.sum() + self.d.sum() / self.rate)

    def mean_busy_period(self) -> float:
        """The idle period times load / (1 - load)."""
        return self.mean_idle_period() * self.load / (1 - self.load)

    def mean_size(self) -> float:
        """(32): the mean of the ordinary batch queue, plus the mean size while idle."""
        n, customers = np.arange(self.N), self.rate * self._ahead.sum()
        pairs = 2 * self.rate * np.arange(len(self._ahead)) @ self._ahead
        ordinary = (pairs * self.S.mean() + customers**2 * self.S.moment(2)) / (2 - 2 * self.load)
        area = self.V.mean() * n @ self.v + n @ self.d / self.rate
        if self.J:
            area += customers * self.V.moment(2) / 2 * self.v.sum()
        return float(self.load + ordinary + area / self.mean_idle_period())

    def mean_wait(self) -> float:
        """(33) and (56), by Little's law."""
        return (self.mean_size() - self.load) / float(self.rate * self._ahead.sum())

    def sizes(self, count: int) -> dict[str, Array]:
        """The probabilities of 0, ..., count - 1 customers.

        The keys are "ordinary" (a server that never rests), "idle" (while this one rests),
        "time" (their convolution), "departure" (39) and "start" (as service starts).
        """
        count = checks.whole_number("count", count, most=_MOST_TERMS)
        v, d = (np.r_[x, np.zeros(count)][:count] for x in (self.v, self.d))
        alpha, on_vacation = self._arrivals(self.V, count)
        served, in_service = self._arrivals(self.S, count)
        ordinary = (1 - self.load) * _renewed(served, self.rate * _times(in_service, self._ahead))
        idle = (_times(v, on_vacation) + d / self.rate) / self.mean_idle_period()
        time = _times(ordinary, idle)
        return {
            "ordinary": ordinary,
            "idle": idle,
            "time": time,
            "departure": _times(time, self._ahead) / self._ahead.sum(),
            "start": (_times(v, alpha) + _times(d, self.chi)) * (np.arange(count) >= self.N),
        }

    def start_pgf(self, z: float) -> float:
        """Q(z), for the number present when service starts, on 0 <= z <= 1."""
        if checks.number("z", z) > 1:
            raise ModelError(f"z={z} is out of range; give a number from 0 to 1.")
        gap = max(1 - polyval(z, self.chi), 0.0)
        during = 1 - _transform(self.V, self.rate * gap)
        return max(float(1 - polyval(z, self.v) * during - polyval(z, self.d) * gap), 0.0)

    def busy_period_lst(self, theta: float) -> float:
        """Q(B), where B is the transform of a busy period that one customer starts."""
        theta = checks.number("theta", theta)

        def excess(b: float) -> float:
            return _transform(self.S, theta + self.rate * (1 - polyval(b, self.chi))) - b

        return self.start_pgf(optimize.brentq(excess, 0, 1, xtol=1e-16) if excess(1) < 0 else 1)

    def _idle_left(self, theta: float) -> list[Array]:
        """The transform, less 1, of the idle time left with 0, 1, ..., J vacations to go.

        Entry i is for N - 1 - i customers present. With J infinite there is one array.
        """
        damped = _composed(_batches(self.V, self.rate, self.N, theta)[0], self.chi)
        vacation = np.full(self.N, _transform(self.V, theta) - 1)
        if math.isinf(self.J):
            return [_renewed(vacation, damped)]
        stay = self.rate / (self.rate + theta)
        left = [_renewed(np.full(self.N, stay - 1), stay * self._chi)]
        for _ in range(int(self.J)):
            left.append(vacation + _times(left[-1], damped))
        return left

    def idle_period_lst(self, theta: float) -> float:
        """Section 4.3's recursion over the first vacation."""
        return max(1 + float(self._idle_left(checks.number("theta", theta))[-1][-1]), 0.0)

    def waiting_time_lst(self, theta: float) -> float:
        """(51): the customers who find the server busy, dormant and on vacation."""
        if checks.number("theta", theta) == 0:
            return 1.0
        least = 1e-6 / min(self.S.mean() * (1 - self.load), self.V.mean() or math.inf)
        if theta < least:
            raise ModelError(f"theta={theta} makes (51) cancel; give 0 or at least {least:.2g}.")
        s, left = _transform(self.S, theta), self._idle_left(theta)
        powers, u = s ** np.arange(self.N), self.rate * (1 - polyval(s, self.chi))
        # Weights for the customer's own batch: in all, and by its size.
        ahead, own = polyval(s, self._ahead), self._chi * (np.cumsum(powers) - powers)
        total = ahead * (1 - self.start_pgf(s)) / (theta - u)
        dormant = self.d * powers / self.rate
        total += ahead * dormant.sum() + _times(dormant, own) @ left[0][::-1]
        if self.J:
            # Those who come earlier in the vacation are served first; all count towards N.
            damped = _composed(_batches(self.V, self.rate, self.N, theta)[0], self.chi)
            split = self.rate * self._chi * (1 - powers) / theta
            joint = _times(own, _renewed((self.alpha * powers - damped) / theta, split))
            residual = (_transform(self.V, u) - _transform(self.V, theta)) / (theta - u)
            total += ahead * residual * self.v @ powers
            begins = self.v if math.isinf(self.J) else np.eye(1, self.N)[0]
            for later in left if math.isinf(self.J) else left[-2::-1]:
                total += _times(begins * powers, joint) @ later[::-1]
                begins = _times(begins, self.alpha)
        scale = (1 - self.load) / self._ahead.sum() / self.mean_idle_period()
        return max(float(scale * total), 0.0)


class OneShape(ClosedForms):
    """The means and sizes that follow from (15), where vacations 2 to J all begin alike.

    `gamma` and `phi` are the paper's sequences, N terms each. The default for `gamma` is
    alpha, and for `phi` whatever makes the dormant terms exact.
    """

    def __init__(self, queue: Queue, gamma: Array | None = None, phi: Array | None = None):
        super().__init__(queue)
        for name, given in {"gamma": gamma, "phi": phi}.items():
            if given is not None:
                values = checks.non_negative(name, checks.array(name, given, 1))
                checks.has_shape(name, values, (self.N,), "threshold")
        if self.J:
            empty = self.alpha[0] ** (self.J - 1)
            shape = self.alpha if gamma is None else np.asarray(gamma)
            self.v = np.eye(1, self.N)[0] + (self.v[0] - empty) * shape
            self.d = self.d if phi is None else empty * np.asarray(phi)
