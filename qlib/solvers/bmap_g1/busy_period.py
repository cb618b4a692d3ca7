"""The law of the busy period. Beyond its mean it needs one arrival phase and no capacity.

The busy period of one customer has the transform z(s) that solves the Kendall-Takács equation
z = b(s + x), x = -D(z), with b the transform of a service. A busy period that begins with B
customers is B of those in a row, so its transform is B(z(s)). With the parts of one cycle's
`Occupation`, and V and U for a vacation and the setup,

    B(z) = 1 - falls_asleep - x ready
           + (falls_asleep - x dormant(z) - (1 - V(x)) vacations(z)) U(x).

References
----------
L. Takács, Introduction to the Theory of Queues, Oxford University Press, 1962.
L. Takács, Combinatorial Methods in the Theory of Stochastic Processes, Wiley, 1967: the ballot
theorem.
"""

import math
from functools import partial

import numpy as np

from qlib.models.base import Array
from qlib.models.errors import ConvergenceError, ModelError
from qlib.numerics import atoms, series
from qlib.numerics.chunks import in_chunks
from qlib.numerics.transforms import moment_series, transforms
from qlib.solvers.bmap_g1.arrival_counts import LAST_FLOOR, NEGLIGIBLE
from qlib.solvers.bmap_g1.idle import support
from qlib.solvers.bmap_g1.periods import MOST_SUMS, Period, counts_by
from qlib.solvers.bmap_g1.regeneration import SteadyState

_ROUNDING = 4e-16  # a root is found when its equation holds to this share of its terms,
_NOISE = 1e-13  # or after 30 steps, to the error of a tabulated transform


class BusyPeriod(Period):
    """The time from the first service until the system is empty."""

    def __init__(self, state: SteadyState) -> None:
        super().__init__(state)
        self._steps = self._service
        self.smallest = support.shortest_busy_period(state)

    def _require_poisson(self) -> None:
        queue = self._state.queue
        if self._state.bmap.phases > 1 or queue.capacity is not None:
            raise ModelError(
                "Beyond its mean, the busy period is solved for Poisson arrivals and no capacity; "
                f"this queue has {queue.arrivals.phases} arrival phases and "
                f"capacity={queue.capacity}. Use busy_period.mean(), or simulate."
            )

    def _moment(self, k: int) -> float:
        state = self._state
        if k == 1:
            if state.cycle_rate < LAST_FLOOR * max(1.0, 1 / self._service.mean()):
                raise OverflowError
            return state.busy_share / state.cycle_rate
        self._require_poisson()
        if any(k >= law.tail_index for law in state.laws.values()):
            return math.inf
        # Everything is a power series in t = -s, and `growth` is -x.
        rates = series.binomial_moments(state.bmap.D[:, 0, 0], k + 1)
        rates[0] = 0.0
        service = moment_series(self._service, k + 1)
        z, t = np.eye(2, k + 1)
        for j in range(1, k + 1):
            z[j] = series.compose(service, t + series.compose(rates, z))[j] / (1 - state.busy_share)
        growth = series.compose(rates, z)
        ready, asleep, vacations, dormant, _ = (
            series.compose(series.binomial_moments(x[:, 0, 0], k + 1), z) for x in state.cycle
        )
        vacation, setup = (
            series.compose(moment_series(law, k + 1), growth)
            for law in (state.stages.vacation, state.stages.setup)
        )
        vacation[0] = 0.0
        times = series.scalar_product
        woken = asleep + times(vacations, vacation) + times(dormant, growth)
        return (times(ready, growth) + times(woken, setup))[k] * float(math.factorial(k))

    def _lst(self, s: Array) -> Array:
        self._require_poisson()
        longest = max(len(self._state.bmap.D), self._state.stages.threshold)
        return in_chunks(self._transform, s + 0j, longest)

    def _transform(self, s: Array) -> Array:
        stages = self._state.stages
        x = self._root(s)
        z = transforms(self._service, s + x)[0]
        x[abs(x) < 1e-200] = 1e-200  # only the limit at 0 is needed
        ready, asleep, vacations, dormant, _ = (
            series.evaluate(part[:, 0, 0], z) for part in self._state.cycle
        )
        woken = asleep - x * dormant
        if stages.vacation:
            woken -= x * vacations * transforms(stages.vacation, x)[1]
        if stages.setup:
            woken *= transforms(stages.setup, x)[0]
        return 1 - asleep - x * ready + woken

    def _root(self, s: Array) -> Array:
        """The root x = -D(b(s + x)) with Re x >= 0, by the secant method."""
        tails = self._state.bmap.batch_tail_rates[:, 0, 0]
        rate = tails[0]
        tails = series.trimmed(tails, NEGLIGIBLE * rate)

        def image(s: Array, x: Array) -> Array:
            b, survival = transforms(self._service, s + x)
            found = (s + x) * survival * series.evaluate(tails, b)
            return np.maximum(found.real, 0.0) + 1j * found.imag

        roots = np.full_like(s, rate)
        unsolved = np.arange(len(s))
        before = roots + 1
        gap_before = 0 * s
        for turn in range(300):
            x = roots[unsolved]
            gap = image(s[unsolved], x) - x
            with np.errstate(all="ignore"):
                secant = x - gap * (x - before) / (gap - gap_before)
            # The plain step always converges, and stands in where the secant leaves the disc.
            usable = (abs(secant - rate) <= rate * (1 + 1e-12)) & (turn % 20 > 0)
            going = abs(gap) > (_ROUNDING if turn < 30 else _NOISE) * (abs(x) + abs(s[unsolved]))
            unsolved = unsolved[going]
            if not unsolved.size:
                return roots
            roots[unsolved] = np.where(usable & (secant.real >= 0), secant, x + gap)[going]
            before = x[going]
            gap_before = gap[going]
        raise ConvergenceError(
            f"The busy period's transform did not converge at s={s[unsolved[0]]:g}; use simulate."
        )

    def _find_singular_parts(self) -> list[atoms.SingularPart]:
        """By the ballot theorem: if a period begins with n customers and k - n more come in the
        time x of k services, it ends there with the chance n / k."""
        state = self._state
        service = atoms.of(self._service)
        if service is None or self._span:
            return []
        sums = list(atoms.convolution_powers(atoms.AT_ZERO, service, MOST_SUMS))
        size = max(len(sums), state.stages.threshold)
        counts = {
            name: state.bmap.counts(x, size + 1)[0] for name, x in state.stages.waited_out.items()
        }
        multiply = partial(series.product, size=size)
        begun = state.stages.at_first_service(state.cycle, state.bmap.D, counts, multiply)
        begun *= np.arange(len(begun))[:, None, None]
        return atoms.largest_jumps(
            [
                (x, masses * counts_by(state.bmap, x, begun, k + 1)[:, k, 0] / k)
                for k, (x, masses) in enumerate(sums)
                if begun[: k + 1].any()
            ]
        )

    def _chance_of_zero(self) -> float:
        found = atoms.of(self._service)
        if found is None or found[0][0] > 0:
            return 0.0
        # At this s, any positive service is discounted by exp(-50).
        return float(self._lst(np.array([50 / found[0][1]]))[0].real)

    def _sf(self, x: Array, sought: float | None = None) -> Array:
        self._require_poisson()
        return super()._sf(x, sought)
