"""The steady state with no capacity, by Ramaswami's recursion.

Write F*(z) = (F(z) - F(G)) / (z - G) for Ramaswami's sums of a series F. Let A count the arrivals
in a service, and B the customers present as a busy period begins, in a unit of time. Then the
numbers left waiting as services begin have the series

    x(z) = B*(z) (I - A*(z))**-1,      of shape (terms, 1, m).

Expanded about z = 0 this gives probabilities, and about z = 1 moments. Neither subtracts, and
neither cuts a heavy tail.

References
----------
V. Ramaswami, "A stable recursion for the steady state vector in Markov chains of M/G/1 type",
Stochastic Models 4(1), 183-188, 1988.
"""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from qlib.models import markov
from qlib.models.base import Array
from qlib.models.durations import Duration
from qlib.models.errors import ConvergenceError
from qlib.models.queues import Queue
from qlib.numerics import series
from qlib.numerics.gth import occupation_times
from qlib.numerics.stiff_uniformization import StiffMixedPoisson
from qlib.solvers.bmap_g1.arrival_counts import FIRST_FLOOR, lower_floor
from qlib.solvers.bmap_g1.g_matrix import FLOOR, ramaswami_sums
from qlib.solvers.bmap_g1.idle.stages import Stages
from qlib.solvers.bmap_g1.perron_expansion import differences
from qlib.solvers.bmap_g1.regeneration import SteadyState

_LEAST_WEIGHT = 1e-280  # below this, the weights that make up a high moment have underflowed


class Counts(NamedTuple):
    """For each state of the server, series for the arrivals during its duration."""

    at_end: dict[str, Array]  # A(z)
    sums: dict[str, Array]  # A*(z)
    so_far: dict[str, Array]  # [j]: integrated against (residual life)**j / j!


class InfiniteBuffer(SteadyState):
    """The steady state of a queue with no capacity."""

    def __init__(self, queue: Queue, stages: Stages) -> None:
        super().__init__(queue, stages)
        bmap = self.bmap
        self.busy_share = queue.load
        self.throughput = queue.arrivals.mean_rate
        self._D_sums = ramaswami_sums(bmap.D, self.G)
        self._setup_of_G = bmap.identity  # the phase once those who came in a setup are cleared
        if stages.setup and bmap.phases > 1:
            at_end, sums, _ = self._during(stages.setup, 2, FIRST_FLOOR)
            self._setup_of_G = at_end[0] + sums[0] @ self.G
        self._expansions: dict[int, tuple[dict[str, Array], Counts]] = {}
        self._solve_cycle(FIRST_FLOOR)

    def _solve_cycle(self, floor: float) -> None:
        """Find the phase at emptying, which is stationary for B(G), and the rate of cycles."""
        G = self.G
        size = self.stages.threshold
        self._floor = floor
        known = {}
        vacation_sums = None
        if self.stages.vacation:
            at_end, vacation_sums, so_far = self._during(self.stages.vacation, size + 1, floor)
            known["vacation"] = np.array([at_end, so_far[0]])
        idle = self._follow_policy(floor, known)
        # From the threshold on, the sums of the number on waking are those made during sleep.
        # Its first terms come from those who wake it early, or pass the threshold and come back.
        made = idle.flow(self._D_sums, vacation_sums, partial(series.product, size=size))
        made = series.padded(made, size)
        first = ramaswami_sums(
            np.concatenate([series.padded(idle.woken_early, size), made[-1:]]), G
        )
        B_of_G = first[0] @ G @ self._setup_of_G + idle.ready[0] @ self._D_sums[0] @ G
        idle_period = self._start_cycles(idle, markov.stationary(B_of_G)[None])
        self._repeat_cycles((1 - self.busy_share) / idle_period)
        emptying = self.cycle_rate * self.phase_at_emptying
        self._first_sums = emptying @ first
        self._first_made = emptying @ made

    def _during(
        self, law: Duration, size: int, floor: float, moments: bool = False
    ) -> tuple[Array, Array, Array]:
        """The entries of `Counts` for one law: about 0 and capped, or about 1 if `moments`.

        The powers of [[K(z), K*(z)], [0, K(G)]] keep that form, so their mean holds A and A*.
        """
        bmap = self.bmap
        m = bmap.phases
        order = size - 1 if moments else 0
        expand = partial(series.binomial_moments if moments else series.capped, size=size)
        multiply = partial(series.product if moments else series.capped_product, size=size)
        K = expand(bmap.K)
        step = np.zeros((len(K), 2 * m, 2 * m))
        step[:, :m, :m] = K
        step[:, :m, m:] = series.padded(expand(self._D_sums), len(K)) / bmap.rate
        step[0, m:, m:] = self.K_of_G
        weights = bmap.weights(
            law, order + 1, floor, 0 if moments else size, bmap.phase_chain, self.K_of_G
        )
        enough = weights.beyond[-1] + weights.masses[size:].sum() > _LEAST_WEIGHT
        if moments and not (enough or isinstance(weights, StiffMixedPoisson)):
            raise ConvergenceError(
                f"The moment of order k={order} is beyond floating point at so low a load; "
                "ask for a lower one."
            )
        at_one = 1 if moments else size  # so many terms sum to the value at z = 1
        found = weights.power_sums(
            order, step, np.eye(m, 2 * m)[None], multiply, lambda x: bmap.row_sums(x[:at_one])
        )
        if weights.beyond[0]:
            # From here on the powers of the step are polynomials in the number of events.
            found = series.padded(found, size)
            power = found[:, -1]
            if moments:
                terms = [power, *differences(power, step)]
            else:  # only the capped term still changes
                terms = [power, next(differences(series.capped(power, 1), series.capped(step, 1)))]
            for degree, term in enumerate(terms):
                beyond = weights.beyond[degree : degree + order + 2]
                found[-len(term) :, : len(beyond)] += beyond[:, None, None] * term[:, None]
        so_far = (
            found[:, 1 : order + 2, :, :m] / bmap.rate ** np.arange(1.0, order + 2)[:, None, None]
        )
        return found[:, 0, :, :m], found[:, 0, :, m:], so_far.swapaxes(0, 1)

    def _counts(self, size: int, floor: float, moments: bool = False) -> Counts:
        found = (self._during(law, size, floor, moments) for law in self.laws.values())
        return Counts(*(dict(zip(self.laws, x, strict=True)) for x in zip(*found, strict=True)))

    def _B_sums(
        self, woken: Array, sums: Array, warm: Array, counts: Counts, multiply: series.Multiply
    ) -> Array:
        """B*, from the number on waking, its `sums`, and the sums of `warm` starts."""
        if self.stages.setup:  # the product rule: (F S)* = F S* + F* S(G)
            sums = series.add(multiply(woken, counts.sums["setup"]), sums @ self._setup_of_G)
        return series.add(sums, warm)

    def _all_visits(self, sums_at_one: Array) -> Array:
        """(I - A*(1))**-1. Its weighted column sums are known, so it needs no subtraction."""
        weights = self.bmap.stationary
        exits = (1 - self.busy_share) * markov.stationary(self.G)
        return occupation_times((weights[:, None] * sums_at_one).T, exits).T * weights

    def probabilities(self, size: int) -> Array:
        """The chance of each number present and phase at a random time: (size, m), capped."""
        while True:
            table = self._probabilities(max(size, self.stages.threshold + 2))
            if (lower := lower_floor(self._floor, table.sum(axis=1))) is None:
                return table
            self._solve_cycle(lower)

    def _probabilities(self, size: int) -> Array:
        idle = self.idle
        multiply = partial(series.capped_product, size=size)
        counts = self._counts(size, self._floor)
        D = series.capped(self.bmap.D, size)
        D_sums = series.capped(self._D_sums, size)
        woken = self.stages.on_waking(idle, D, counts.at_end, multiply)
        sums = series.padded(idle.flow(D_sums, counts.sums.get("vacation"), multiply), size)
        sums[: len(self._first_sums)] = self._first_sums
        sums = series.trimmed(sums, 0.0)
        B_sums = series.padded(
            self._B_sums(woken, sums, idle.ready @ D_sums, counts, multiply), size
        )

        A_sums = counts.sums["busy"]
        fundamental = occupation_times(A_sums[0], counts.at_end["busy"][0].sum(axis=1))
        waiting = series.padded(series.renewal(B_sums, A_sums, fundamental, size - 1), size)
        overflow = series.padded(multiply(waiting, A_sums), size)[-1]
        waiting[-1] = (B_sums[-1] + overflow) @ self._all_visits(A_sums.sum(axis=0))
        present = series.capped(np.concatenate([0 * waiting[:1], waiting]), size)
        starts = {"busy": present, "setup": woken, "vacation": idle.vacations}
        parts = (multiply(starts[state], time[0]) for state, time in counts.so_far.items())
        return series.padded(series.add(*self.pauses.values(), *parts), size)[:, 0]

    def _expansion(self, order: int) -> tuple[dict[str, Array], Counts]:
        """About z = 1: the numbers waiting as each state begins, and the arrivals during it."""
        if order not in self._expansions:
            size = order + 1
            multiply = partial(series.product, size=size)
            expand = partial(series.binomial_moments, size=size)
            counts = self._counts(size, FLOOR, moments=True)
            idle = self.idle._replace(
                vacations=expand(self.idle.vacations), dormant=expand(self.idle.dormant)
            )
            D_sums = expand(self._D_sums)
            sums = idle.flow(D_sums, counts.sums.get("vacation"), multiply)
            sums += expand(self._first_sums - self._first_made)
            woken = sums - sums @ self.G  # F(z) = F(G) + F*(z) (z - G)
            woken[0] += self._first_sums[0] @ self.G
            woken[1:] += sums[:-1]
            B_sums = self._B_sums(woken, sums, idle.ready @ D_sums, counts, multiply)
            A_sums = counts.sums["busy"]
            waiting = series.renewal(B_sums, A_sums, self._all_visits(A_sums[0]), size)
            starts = {"busy": waiting, "setup": woken, "vacation": idle.vacations}
            self._expansions[order] = starts, counts
        return self._expansions[order]

    def _waiting_moments(self, order: int) -> dict[str, Array]:
        """By state, [j, i]: E[binomial(number waiting, i) (residual life)**j / j!; phase]."""
        starts, counts = self._expansion(order)
        size = order + 1
        found = {
            state: [series.binomial_moments(time, size)] for state, time in self.pauses.items()
        }
        for state, times in counts.so_far.items():
            found[state] = [series.product(starts[state], time, size) for time in times]
        return {state: np.array(rows)[:, :, 0] for state, rows in found.items()}

    def binomial_moments(self, order: int) -> Array:
        """E[binomial(number present, i); phase] at a random time: (order + 1, m)."""
        waiting = self._waiting_moments(order)
        total = series.add(*(table[0] for table in waiting.values()))
        total[1:] += waiting["busy"][0, :-1]  # the customer in service
        return total

    @cached_property
    def mean_size(self) -> float:
        return self.binomial_moments(1)[1].sum() if self.has_moment(1) else np.inf

    def has_moment(self, order: int) -> bool:
        return all(law.tail_index > order + 1 for law in self.laws.values())

    def arrival_moments(self, order: int) -> dict[str, Array]:
        own_batch = series.binomial_moments(self.bmap.batch_tail_rates, order + 1)
        return {
            state: series.product(table.swapaxes(0, 1), own_batch, order + 1)[:, :, 0].T
            for state, table in self._waiting_moments(order).items()
        }
