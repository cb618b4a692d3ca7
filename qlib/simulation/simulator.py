"""Feed the inner loop with random numbers and room, a few thousand events at a time."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from qlib.models import checks, limits
from qlib.models.base import Array
from qlib.models.errors import ConvergenceError, ModelError
from qlib.models.policy import Policy
from qlib.models.queues import Queue, SlottedQueue
from qlib.models.service_processes import MSP, MSPQueue
from qlib.simulation import streams

STATES = ("busy", "vacation", "dormant", "setup")
_MAX_SIZE = 2 * limits.MAX_CAPACITY
MAX_EVENTS_A_CUSTOMER = 100_000
_BLOCK = 1 << 15  # draws at a time
_STEPS = 3 * _BLOCK  # events at a time

_WHOLE = "count mode phase started offered lost target threshold capacity"
_REAL = "gap left spell taken max_vacations parts_per_customer far vacation_mean vacation_std"
_FIELDS = [(name, np.int64) for name in _WHOLE.split()] + [(name, float) for name in _REAL.split()]
_STATE = np.dtype((np.record, _FIELDS))  # a record has attributes under NUMBA_DISABLE_JIT too


class Simulator:
    """One server and its queue, which has just emptied at time 0.

    Attributes
    ----------
    state
        One record: the `count` of customers, the time to the next arrival (`gap`) and to the
        server's next event (`left`), the age of this busy or idle period (`spell`), the vacations
        `taken`, and the rules.
    chain
        For an MSP: cumulative probabilities of the next phase, when the server moves with 0, 1 or
        more present and at an arrival to 0 or more; mean holding times; the phases that serve.
    line
        For each customer present, the time of arrival and the length of service.
    sizes
        For each size, the time spent at it, and the arrivals and departures that saw it.
    shares
        The time spent in each of `STATES`.
    trend
        For each part of the run, the customers who came and the sum of the sizes they found.
    """

    def __init__(
        self, first_gap: float, arrivals: streams.Stream, service: Any, capacity: Any, seed: Any
    ) -> None:
        self.rngs = seed.spawn(4)
        if not isinstance(service, streams.Stream):
            service = streams.samples(service, self.rngs[0])
        self.streams = [arrivals, service]
        self.state = np.zeros(1, _STATE)
        self.set(gap=first_gap, mode=STATES.index("vacation"), capacity=capacity or 2**62)
        self.line, self.sizes = np.zeros((2, 64)), np.zeros((3, 64))
        self.shares, self.trend = np.zeros(len(STATES)), np.zeros((2, 1))
        self.chain: Any = None
        self.times, self.events = np.empty((4, _STEPS)), 0

    def set(self, **fields: float) -> None:
        """Change fields of the state."""
        for name, value in fields.items():
            self.state[name] = value

    def __getitem__(self, name: str) -> Any:
        return self.state[name].item()

    def follow(self, threshold: int, vacation: Any, max_vacations: float, setup: Any) -> None:
        """Give the server its policy."""
        mean = 0.0 if vacation is None else vacation.mean()
        self.set(threshold=threshold, max_vacations=max_vacations if mean else 0, far=math.inf)
        self.streams += [
            streams.samples(vacation, self.rngs[1]),
            streams.samples(setup, self.rngs[2]),
            streams.Stream(self.rngs[3].standard_normal),
        ]
        if mean and max_vacations > 64:
            try:
                second, third = vacation.moment(2), vacation.moment(3)
            except (ConvergenceError, OverflowError):
                return
            if third < math.inf:
                # third / second is the scale of the long vacations in which arrivals tend to fall.
                far = 64 * max(mean, third / second if third else 0)
                self.set(far=far, vacation_mean=mean, vacation_std=math.sqrt(vacation.var()))

    def follow_chain(self, server: MSP) -> None:
        """Let a Markovian service process, in place of a policy, move the server."""
        n = max(len(server.S), len(server.S_empty))
        rates = np.zeros((5, n, 2 * n))  # columns from n on end a service
        quiet = server.S_empty, server.S, server.S, server.U_empty, server.U
        for table, block in zip(rates, quiet, strict=True):
            table[: len(block), : block.shape[1]] = block.clip(0)
        for table, block in zip(rates[1:3], (server.T_empty, server.T), strict=True):
            table[: len(block), n : n + block.shape[1]] = block
        with np.errstate(divide="ignore"):
            holding = 1 / rates[:2].sum(axis=2)
        self.chain = streams.ladder(rates), holding, np.isin(range(n), server.serving or range(n))
        exponentials, uniforms = self.rngs[1].standard_exponential, self.rngs[3].random
        self.streams += map(streams.Stream, (exponentials, np.zeros, uniforms))
        phase = server.T_empty.sum(axis=0).argmax()
        self.set(threshold=1, phase=phase, left=exponentials() * holding[0, phase])

    def run(self, target: int, logged: bool = False) -> Iterator[tuple[list[Array], Any]]:
        """Run until `target` customers have come, or a given list of arrivals has been served.

        Yields the new waits, sojourns, busy periods and idle periods; and, if `logged`, a row
        for each event: the time since the last, the size and state meanwhile, the customers who
        came (-1 for the server's events), and those admitted. The next turn overwrites both.
        """
        from qlib.simulation.loops import advance

        self.set(target=target)
        times, log = self.times, np.empty((_STEPS, 5)) if logged else None
        start = self.events
        while (due := target - self["offered"]) > 0:
            block = min(_BLOCK, 64 + 2 * due + self.events - start)
            arrivals, services, *others = self.streams
            gaps, batches = arrivals.ahead(block)
            fit = min(int(batches[0]), self["capacity"] - self["count"])
            work = services.ahead(block, fit or 1)
            draws = gaps, batches, work, *(stream.ahead(block) for stream in others)
            self._make_room(self["count"] + fit, len(work))
            tallies = self.sizes, times, self.shares, self.trend
            done, used, counts = advance(self.state, draws, self.chain, self.line, tallies, log)
            if done == 0:
                return
            for stream, n in zip(self.streams, used, strict=True):
                stream.spend(n)
            self.events += done
            if self.events > MAX_EVENTS_A_CUSTOMER * (self["offered"] + 1000):
                raise ModelError(
                    f"This queue has over {MAX_EVENTS_A_CUSTOMER:,} vacations or changes of phase "
                    "for each customer, too many to simulate; slow them down, or use solve."
                )
            seen = [row[:n] for row, n in zip(times, counts, strict=True)]
            yield seen, log if log is None else log[:done]

    def _make_room(self, size: int, joining: int) -> None:
        if size > _MAX_SIZE:
            raise ModelError(
                f"The queue grew past {_MAX_SIZE:,} customers, too many to simulate; "
                "set a capacity."
            )
        if size >= self.sizes.shape[1]:
            self.sizes = np.pad(self.sizes, [(0, 0), (0, size * 5 // 4 + 1 - self.sizes.shape[1])])
        if size + joining > self.line.shape[1]:
            self.line = np.pad(self.line, [(0, 0), (0, size + joining)])


def generator(seed: Any) -> np.random.Generator:
    """The random generator for a seed: a whole number, a generator, or None for a fresh one."""
    if not (seed is None or isinstance(seed, np.random.Generator | np.random.SeedSequence)):
        seed = checks.whole_number("seed", seed, least=0)
    # Going through a draw leaves a SeedSequence unchanged, so that it too repeats its run.
    entropy = np.random.default_rng(seed).integers(2**63, size=2)
    return np.random.Generator(np.random.SFC64(entropy))


def with_policy(simulator: Simulator, policy: Policy) -> Simulator:
    """The simulator, once its server follows `policy`."""
    simulator.follow(policy.threshold, policy.vacation, policy.max_vacations, policy.setup)
    return simulator


def simulator_for(queue: Any, seed: Any) -> Simulator:
    """A simulator of any kind of queue."""
    rng = generator(seed)
    if isinstance(queue, Queue):
        arrivals = streams.markov_arrivals(queue.arrivals, rng)
        return with_policy(Simulator(*arrivals, queue.service, queue.capacity, rng), queue.policy)
    if isinstance(queue, MSPQueue):
        simulator = Simulator(*streams.markov_arrivals(queue.arrivals, rng), None, None, rng)
        simulator.follow_chain(queue.service)
        return simulator
    if isinstance(queue, SlottedQueue):
        # Late arrival with delayed access is the rule "arrivals first", at whole times.
        law = queue.interarrival
        singly = streams.Stream(lambda n: np.array([law.sample(rng, n), np.ones(n)]))
        simulator = Simulator(0.0, singly, queue.service, None, rng)
        simulator.follow(1, queue.vacation, 1, None)
        return simulator
    raise checks.not_a_queue(queue)
