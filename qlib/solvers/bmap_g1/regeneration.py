"""What the steady states with and without a capacity share: cycles from emptying to emptying.

The moments at which the system empties, with the arrival phase then, form a Markov renewal
process. So by the renewal-reward theorem, a long-run rate or share of time is its mean in one
cycle, started in the stationary phase, times the rate of cycles.

References
----------
S. Asmussen, Applied Probability and Queues, 2nd ed., Springer, 2003, chapters VI and VII.
"""

from functools import cached_property, partial

import numpy as np

from qlib.models.base import Array
from qlib.models.queues import Queue
from qlib.numerics.gth import occupation_times
from qlib.solvers.bmap_g1.arrival_counts import UniformizedBMAP
from qlib.solvers.bmap_g1.g_matrix import g_matrix, ramaswami_sums
from qlib.solvers.bmap_g1.idle.stages import Kernel, Occupation, Stages

Transforms = dict[str, tuple[Array, Array]]  # by state: its duration's, and its survival's


class SteadyState:
    """The steady state of a `Queue`.

    Attributes
    ----------
    laws
        The states of the server in which an arrival waits out a duration, with that duration.
    kernels
        The arrivals during each of the policy's timed stages.
    phase_at_emptying : (1, m)
    cycle, idle
        What the server does between busy periods: in one cycle, and in a unit of time.
    idle_times
        The mean time in each state of the policy, in one cycle.
    pauses
        For the states that only an arrival or a timer ends: the share of time by number and phase.
    cycle_rate
        How often the system empties.
    """

    busy_share: float
    throughput: float
    phase_is_known = True

    def __init__(self, queue: Queue, stages: Stages) -> None:
        self.queue = queue
        self.stages = stages
        self.bmap = UniformizedBMAP(queue.arrivals)
        self.laws = {"busy": queue.service} | stages.waited_out

    @cached_property
    def G(self) -> Array:
        """Neuts's matrix, which needs a load below 1 unless there is only one phase."""
        return g_matrix(self.bmap, self.queue.service)

    @cached_property
    def K_of_G(self) -> Array:
        """I + D(G) / theta: the phase after one event, once those who came in it are cleared."""
        return self.bmap.K[0] + ramaswami_sums(self.bmap.K, self.G)[0] @ self.G

    @cached_property
    def removable_points(self) -> Array:
        """The s other than 0 where Pollaczek-Khinchine gives 0 / 0: the eigenvalues of -D(G)."""
        points = self.bmap.rate * (1 - np.linalg.eigvals(self.K_of_G))
        return points[abs(points).argsort()[1:]]

    def _follow_policy(self, floor: float, known: dict[str, Array]) -> Occupation:
        """One idle period from each phase. `known` has the `counts` of some stages already."""
        bmap = self.bmap
        self.kernels = {}
        for state, (law, size) in self.stages.timed.items():
            counts, time = known[state] if state in known else bmap.counts(law, size + 1, floor)
            fundamental = partial(occupation_times, counts[0], counts[1:].sum(axis=(0, 2)))
            self.kernels[state] = Kernel(counts, time, fundamental)
        found = self.stages.follow(bmap.identity[None], bmap.D, bmap.time_to_arrival, self.kernels)
        # Where two times all but cancel, rounding may leave less than none.
        return found._replace(dormant=found.dormant.clip(0))

    def _start_cycles(self, from_each_phase: Occupation, phase: Array) -> float:
        """Start each cycle in this `phase`, and return the mean idle period."""
        self.phase_at_emptying = phase
        self.cycle = cycle = Occupation(*(phase @ part for part in from_each_phase))
        begun = {"vacation": cycle.vacations, "setup": cycle.falls_asleep}
        self.idle_times = {"dormant": cycle.dormant.sum(), "keep_alive": cycle.ready.sum()}
        for state, law in self.stages.waited_out.items():
            self.idle_times[state] = begun[state].sum() * law.mean()
        return sum(self.idle_times.values())

    def _repeat_cycles(self, rate: float) -> None:
        self.cycle_rate = float(rate)
        self.idle = Occupation(*(rate * part for part in self.cycle))
        self.pauses = {"dormant": self.idle.dormant}
        if self.idle.ready.any():
            self.pauses["keep_alive"] = self.idle.ready

    @property
    def mean_size(self) -> float:
        """The mean number present."""
        raise NotImplementedError

    def has_moment(self, order: int) -> bool:
        """Is the waiting time's moment of this order finite?"""
        raise NotImplementedError

    def arrival_moments(self, order: int) -> dict[str, Array]:
        """For each state, the rate of accepted arrivals, weighted by what lies ahead of them.

        Entry [j, i] weights by (residual life of the state)**j / j! and by
        binomial(whole services ahead, i).
        """
        raise NotImplementedError
