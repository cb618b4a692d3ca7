"""Lee (2016): the discrete-time GI/G/1 queue with a single vacation, in the paper's notation.

The paper writes the size distribution through conditional means of the remaining interarrival,
service and vacation times (Theorem 5), then replaces those by unconditional means (17).

References
----------
D. H. Lee, "On the two-moment approximation of the discrete-time GI/G/1 queue with a single
vacation", Discrete Dynamics in Nature and Society 2016, article 5345374.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qlib.models import checks
from qlib.models.base import Array
from qlib.models.errors import ConvergenceError, ModelError
from qlib.models.queues import SlottedQueue

_MOST_STATES = 100_000
_OUT_OF_REACH = 1e-13  # the most that a chain's last size may hold; near the solve's rounding
_LEAST_DIVISOR = 1e-5  # a smaller one would magnify rounding past 1e-11
State = tuple[int, bool, int, int]  # size, on vacation?, slots left of the gap and of the task


class Sizes(NamedTuple):
    """Probabilities of 0, 1, ... customers with the server on vacation (Q) or available (P).

    `Q` and `P` hold in a random slot, `QA` and `PA` at an arrival.
    """

    Q: Array
    P: Array
    QA: Array
    PA: Array

    @property
    def pi(self) -> Array:
        """The size distribution in a random slot."""
        return self.Q + self.P


class Remaining(NamedTuple):
    """The mean remaining times (11a)-(11f), given 0, 1, ... customers.

    `sigma` and `nu` are the service and the vacation that remain at an arrival. `alpha_D` and
    `alpha_V` are the gap that remains at a departure and at the end of a vacation.
    """

    sigma: Array
    nu: Array
    alpha_D: Array
    alpha_V: Array


def _means(queue: SlottedQueue) -> tuple[float, float, float]:
    """E[A], E[S] and E[V]."""
    if not isinstance(queue, SlottedQueue):
        raise ModelError(f"queue={checks.shown(queue)} is not a SlottedQueue; give one.")
    queue.require_stable()
    if queue.vacation is None:
        raise ModelError("vacation=None is outside Lee's model; give a law on 1, 2, ...")
    return queue.interarrival.mean(), queue.service.mean(), queue.vacation.mean()


def chain(queue: SlottedQueue, levels: int) -> tuple[list[State], Any, Array]:
    """The states (2), the sparse transition matrix of (3a)-(3c), and its stationary law.

    Sizes stop at `levels`, which must be out of reach. Only short laws keep the chain small.
    """
    from scipy import sparse

    _means(queue)
    levels = checks.whole_number("levels", levels, most=_MOST_STATES)
    A, S, V = (
        [(slots - 1, p) for slots, p in enumerate(law.table()) if p]
        for law in (queue.interarrival, queue.service, queue.vacation)
        if law is not None
    )
    if levels * (A[-1][0] + 1) * (S[-1][0] + V[-1][0] + 2) > _MOST_STATES:
        raise ModelError(f"levels={levels} gives over {_MOST_STATES:,} states; use shorter laws.")

    def moves(n: int, away: bool, i: int, k: int) -> Iterator[tuple[State, float]]:
        """The states one slot later, with their chances. A clock at 0 rings in this slot."""
        departs = n > 0 and not away and k == 0
        n = min(n + (i == 0) - departs, levels)
        if k > 0:
            task = [(k - 1, 1.0)]
        else:
            away = departs and n == 0
            task = V if away else S if n > 0 else [(0, 1.0)]
        for gap, p in A if i == 0 else [(i - 1, 1.0)]:
            yield from (((n, away, gap, left), p * r) for left, r in task)

    states: list[State] = [(0, False, 0, 0)]
    index = {states[0]: 0}
    entries = []
    for source, state in enumerate(states):  # the list grows as states are reached
        for target, p in moves(*state):
            if index.setdefault(target, len(states)) == len(states):
                states.append(target)
            entries.append((p, source, index[target]))
    values, rows, columns = zip(*entries, strict=True)
    matrix = sparse.csr_array((values, (rows, columns)), shape=(len(states),) * 2)
    balance = (matrix.T - sparse.eye_array(len(states))).tocsr()
    system = sparse.vstack([balance[1:], np.ones((1, len(states)))], format="csr")
    law = sparse.linalg.spsolve(system, np.r_[np.zeros(len(states) - 1), 1.0]).clip(0)
    if sum(p for state, p in zip(states, law, strict=True) if state[0] == levels) > _OUT_OF_REACH:
        raise ConvergenceError(f"levels={levels} is within the queue's reach; raise it.")
    return states, matrix, law


def exact(queue: SlottedQueue, count: int, levels: int) -> tuple[Sizes, Remaining]:
    """The probabilities (5) and means (11) of the first `count` sizes, read off the `chain`.

    A mean given a size that never occurs may be anything; it is set to 0, or to E[A] for alpha.
    """
    EA, ES, _ = _means(queue)
    states, _, law = chain(queue, levels)
    levels = int(levels)
    count = checks.whole_number("count", count, most=levels)
    # Rows: available, away. Columns: sizes. `task` and `gap` weight by the slots that remain.
    slot, arrival, task, ending, gap = sums = np.zeros((5, 2, levels + 2))
    for (n, away, i, k), p in zip(states, law, strict=True):
        row = int(away)
        slot[row, n] += p
        if i == 0:
            arrival[row, n] += p
            task[row, n] += p * k
        if k == 0 and (away or n > 0):
            after = n + (i == 0) - (not away)
            ending[row, after] += p
            gap[row, after] += p * (i or EA)
    (P, Q), arrival, task, ending, gap = sums[..., :count]
    PA, QA = EA * arrival
    sigma, nu = task / np.where(arrival > 0, arrival, 1)
    sigma[0] = ES
    alpha_D, alpha_V = np.divide(gap, ending, out=np.full_like(gap, EA), where=ending > 0)
    return Sizes(Q, P, QA, PA), Remaining(sigma, nu, alpha_D, alpha_V)


def theorem3(queue: SlottedQueue, QA: Array, PA: Array, remaining: Remaining) -> Sizes:
    """Equations (12a)-(12d): the sizes in a random slot, from the remaining interarrival times."""
    rate = 1 / _means(queue)[0]
    _, _, aD, aV = remaining
    left = rate * (QA + PA) * aD
    returns = rate * aV * np.r_[PA[0], -np.diff(QA)]
    Q = np.r_[left[0], QA[:-1]] - returns
    P = np.r_[0.0, PA[:-1] + np.diff(left)] + returns
    return Sizes(Q, P, QA, PA)


def theorem4(queue: SlottedQueue, QA: Array, PA: Array, remaining: Remaining) -> Sizes:
    """Equations (13a)-(13e): the same sizes, from the remaining service and vacation times."""
    EA, ES, EV = _means(queue)
    rho = ES / EA
    away = (QA[0] + PA[0]) * EV / EA
    Q = -np.diff(QA * remaining.nu / EA, prepend=away)
    P = np.r_[1 - rho - away, rho * (QA[:-1] + PA[1:]) - np.diff(PA * remaining.sigma) / EA]
    return Sizes(Q, P, QA, PA)


def _divisor(x: Any) -> Any:
    """`x`, or NaN where dividing by it would lose the answer."""
    return np.where(np.abs(x) < _LEAST_DIVISOR, np.nan, x)


def theorem5(queue: SlottedQueue, remaining: Remaining) -> Sizes:
    """The product forms (14a)-(16), for as many sizes as `remaining` covers."""
    EA, ES, EV = _means(queue)
    rho = ES / EA
    sigma, nu, aD, aV = remaining
    lambda_V = aV[1:] + nu[:-1] - EA
    mu_V = aV[1:] + nu[1:]
    lambda_B = aD[:-1] + sigma[:-1] - EA
    mu_B = aD[1:] + sigma[1:] - ES
    if (vanishes := np.isnan(_divisor(mu_B))).any():
        raise ModelError(
            f"Equation (16) divides by zero at size {vanishes.argmax() + 1} of this queue; "
            "ask for fewer sizes, or change a law."
        )
    phi = (1 - rho) / (aD[0] * aV[0] + (EV + aV[0]) * nu[0])
    epsilon = ((aV[1:] - aD[1:]) * lambda_V / mu_V + ES + aD[:-1] - aV[1:]) / mu_B
    gamma_V = (aV[1:] * (nu[:-1] - nu[1:]) + EA * nu[1:]) / (_divisor(lambda_V) * EA)
    gamma_B = (aD[1:] * sigma[:-1] + (ES - sigma[1:]) * (aD[:-1] - EA)) / (_divisor(lambda_B) * EA)
    delta = rho - sigma[:-1] * epsilon * mu_B / (_divisor(lambda_B) * EA)

    QA = (EV - aD[0] + aV[0]) * EA * phi * np.cumprod(np.r_[1.0, lambda_V / mu_V])
    terms = [(aD[0] + nu[0] - EV) * EA * phi]
    for ratio, inflow in zip(lambda_B / mu_B, QA[:-1] * epsilon, strict=True):
        terms.append(terms[-1] * ratio + inflow)
    PA = np.array(terms)
    Q = np.r_[(aD[0] * nu[0] + aV[0] * (EV - nu[0])) * phi, QA[1:] * gamma_V]
    P = np.r_[(aD[0] + nu[0] - EV) * aV[0] * phi, PA[1:] * gamma_B + QA[:-1] * delta]
    # Where a lambda vanishes, gamma and delta are infinite; Theorem 4 gives the limit.
    sizes = Q, P, QA, PA
    return Sizes(*np.where(np.isnan(sizes), theorem4(queue, QA, PA, remaining), sizes))


def mean_sizes(queue: SlottedQueue, sizes: Sizes, remaining: Remaining) -> tuple[float, float]:
    """The mean size by (20a) and by (20b), from terms that reach as far as the queue does."""
    EA, ES, _ = _means(queue)
    _, _, QA, PA = sizes
    sigma, nu, alpha_D, _ = remaining
    found = np.arange(len(QA)) @ (QA + PA)
    work = ES * found + QA @ (ES + nu) + PA @ sigma
    return float(1 + found - (QA + PA) @ alpha_D / EA), float(work / EA)


def _two_moments(queue: SlottedQueue) -> tuple[float, ...]:
    """The alpha, sigma and nu of (17)."""
    laws = {"interarrival": 1, "service": -1, "vacation": -1}
    return tuple(
        (getattr(queue, name).moment(2) / mean + sign) / 2
        for (name, sign), mean in zip(laws.items(), _means(queue), strict=True)
    )


def guesses(queue: SlottedQueue, count: int) -> Remaining:
    """The means (17a)-(17d), which stand in for the first `count` conditional ones."""
    count = checks.whole_number("count", count, most=_MOST_STATES)
    alpha, sigma, nu = np.outer(_two_moments(queue), np.ones(count))
    sigma[0] = queue.service.mean()
    return Remaining(sigma, nu, alpha, alpha)


def approximation(queue: SlottedQueue, count: int) -> Sizes:
    """The first `count` terms of the approximation (18)-(19). Negative values are left so.

    These equations are Theorem 5 with the `guesses` in place of the conditional means.

    Examples
    --------
    >>> sizes = approximation(SlottedQueue({4: 0.5, 8: 0.5}, {3: 1.0}, {2: 1.0}), 3)
    >>> sizes.pi.round(3).tolist()
    [0.472, 0.654, -0.186]
    """
    return theorem5(queue, guesses(queue, count))


def approximate_mean(queue: SlottedQueue) -> float:
    """The mean size (21), with the geometric series (18a)-(18e) summed in closed form."""
    EA, ES, EV = _means(queue)
    alpha, sigma, nu = _two_moments(queue)
    rho = ES / EA
    phi = (1 - rho) / (alpha**2 + (EV + alpha) * nu)
    # The chances that an arrival finds the server away, idle and busy.
    away = EV * phi * (alpha + nu)
    idle = (alpha + nu - EV) * EA * phi
    busy = (idle * (alpha + ES - EA) + away * ES) / (EA - ES)
    work = (ES + nu) * away + sigma * busy + ES * idle + rho * alpha * (away + busy + idle)
    return (work / EA - rho) / (1 - rho)
