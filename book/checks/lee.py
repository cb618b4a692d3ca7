"""The checks behind the verdicts on Lee (2016), and the laws chosen for its figures."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import stats

import qlib as q
from qlib.notebook import Finding, Verdict
from qlib.papers import lee

LOADS = (0.25, 0.5, 0.75)
TOLERANCE = 1e-9
LEVELS = 45  # the sizes in a chain; `lee.chain` refuses if the last is within reach
SIZES = 6  # the sizes whose conditional means are compared; later ones are rare


def uniform(low, high):
    """Equal chances for low, ..., high."""
    return stats.randint(low, high + 1)


def geometric(mean):
    """A geometric law on 1, 2, ..."""
    return stats.geom(1 / mean)


def mixed_geometric(mean):
    """An even mixture of two geometric laws, with means 1 + (mean - 1) * (0.2 or 1.8)."""
    slots = np.arange(1, round(80 * mean))
    chances = np.mean([stats.geom.pmf(slots, 1 / (1 + (mean - 1) * f)) for f in (0.2, 1.8)], axis=0)
    return dict(zip(slots.tolist(), chances.tolist(), strict=True))


def negative_binomial(mean, shape=3):
    """One plus a negative binomial count; shape 1 is geometric."""
    return stats.nbinom(shape, shape / (shape + mean - 1), loc=1)


def poisson(mean):
    """One plus a Poisson count."""
    return stats.poisson(mean - 1, loc=1)


def gaps_with(variability, mean=10):
    """The negative binomial law whose variance is `variability` times its squared mean."""
    return negative_binomial(mean, (mean - 1) ** 2 / (variability * mean**2 - mean + 1))


FAMILIES = {
    "mixed geometric": mixed_geometric,
    "negative binomial": negative_binomial,
    "Poisson": poisson,
}
RADIO = q.SlottedQueue(uniform(1, 7), {1: 0.4, 2: 0.3, 3: 0.2, 4: 0.1}, uniform(1, 7))
EXAMPLES = {
    "the radio": RADIO,
    "bursts": q.SlottedQueue({1: 0.6, 12: 0.4}, {1: 0.5, 2: 0.5}, {2: 0.5, 9: 0.5}),
    "constant gaps": q.SlottedQueue({3: 1}, {1: 0.8, 4: 0.2}, {7: 1}),
    "all constant": q.SlottedQueue({5: 1}, {2: 1}, {7: 1}),
}
# The conditional means that a geometric law makes constant, by Remark 7.
MEMORYLESS = {"interarrival": ["alpha_D", "alpha_V"], "service": ["sigma"], "vacation": ["nu"]}


def figure_queue(figure, family, load):
    """The queue of Figure 1, 2 or 3, with `family` for the law that the figure varies."""
    if figure == 1:
        return q.SlottedQueue(geometric(2.5 / load), family(2.5), geometric(2))
    if figure == 2:
        return q.SlottedQueue(geometric(2.5 / load), mixed_geometric(2.5), family(5))
    return q.SlottedQueue(family(10), geometric(10 * load), geometric(5))


def variable_queue(variability, load):
    """Figure 3's queue, with negative binomial gaps of the given variability."""
    return figure_queue(3, lambda mean: gaps_with(variability, mean), load)


class Comparison(NamedTuple):
    """The exact size distribution and mean of a queue, and those of (18) and (21)."""

    queue: q.SlottedQueue
    exact: np.ndarray
    approximate: np.ndarray
    mean: float
    approximate_mean: float

    @property
    def gap(self):
        """The largest error in a probability."""
        return np.abs(self.approximate - self.exact).max()

    @property
    def error(self):
        """The relative error of the mean."""
        return self.approximate_mean / self.mean - 1

    @property
    def negative(self):
        """Whether an approximate probability is below 0 by more than rounding."""
        return self.approximate.min() < -1e-12


def compare(queue, count=20):
    """The approximation beside the engine, over the first `count` sizes."""
    size, guess = q.solve(queue).system_size, lee.approximation(queue, count).pi
    return Comparison(
        queue, size.pmf(range(count)), guess, size.mean(), lee.approximate_mean(queue)
    )


@cache
def panels(figure):
    """A figure's comparisons, by family and load."""
    return {
        (name, load): compare(figure_queue(figure, family, load))
        for name, family in FAMILIES.items()
        for load in LOADS
    }


def worst_gap(figure):
    """The largest error in a probability, over a figure's panels."""
    return max(panel.gap for panel in panels(figure).values())


def random_queue(rng, variabilities):
    """A queue with smooth laws, a load from 0.25 to 0.9, and vacations no longer than gaps."""
    gap = rng.uniform(8, 16)
    service, vacation = rng.choice([geometric, *FAMILIES.values()], 2)
    return q.SlottedQueue(
        gaps_with(rng.uniform(*variabilities), gap),
        service(gap * rng.uniform(0.25, 0.9)),
        vacation(gap * rng.uniform(0.15, 1)),
    )


@cache
def radio_with_geometric(part):
    """The radio with one law, or None, made geometric; the chain needs its tail cut."""
    if part is None:
        return RADIO
    law = geometric(getattr(RADIO, part).mean())
    slots = np.arange(1, law.isf(1e-15) + 1)
    return RADIO.replace(**{part: dict(zip(slots, law.pmf(slots), strict=True))})


@cache
def from_chain(queue):
    """The exact probabilities and conditional means of a queue with short laws."""
    return lee.exact(queue, LEVELS, LEVELS)


def distance(first, second):
    """The largest difference between two arrays."""
    return np.abs(np.subtract(first, second)).max()


def theorem_gaps(queue):
    """How far each exact result of the paper is from the chain, and the chain from the engine."""
    sizes, remaining = from_chain(queue)
    result, n, found = q.solve(queue), range(LEVELS), sizes.QA + sizes.PA
    states, _, law = lee.chain(queue, LEVELS)
    size, away, gap, task = np.array(states).T
    leaves = (size > 0) & (away == 0) & (task == 0)
    left = np.bincount((size - (gap > 0))[leaves], law[leaves], LEVELS)[:LEVELS]
    first = lee.Remaining(*np.array(remaining)[:, : 2 * SIZES])
    return {
        "Chain (3)": max(
            distance(sizes.pi, result.system_size.pmf(n)),
            distance(found, result.system_size_at_arrivals.pmf(n)),
        ),
        "(7)": distance(found, left / left.sum()),
        "Theorem 3": distance(lee.theorem3(queue, sizes.QA, sizes.PA, remaining), sizes),
        "Theorem 4": distance(lee.theorem4(queue, sizes.QA, sizes.PA, remaining), sizes),
        "Theorem 5": distance(lee.theorem5(queue, first), np.array(sizes)[:, : 2 * SIZES]),
        "(20)": distance(lee.mean_sizes(queue, sizes, remaining), result.system_size.mean()),
    }


def substitution_gap(queue):
    """How far (18) is from Theorem 5 fed with (17), or (21) from the mean of (18)."""
    sizes = lee.approximation(queue, 400)
    mean = distance(sizes.pi @ np.arange(400), lee.approximate_mean(queue))
    return max(mean, distance(sizes, lee.theorem5(queue, lee.guesses(queue, 400))))


def memoryless_gap(part):
    """How far the means that Remark 7 calls constant are from (17), when `part` is geometric."""
    queue = radio_with_geometric(part)
    exact, guessed = from_chain(queue)[1], lee.guesses(queue, SIZES)
    return max(distance(getattr(exact, f)[:SIZES], getattr(guessed, f)) for f in MEMORYLESS[part])


def all_geometric_gap():
    """The approximation's error with three geometric laws, over the three loads."""
    found = [compare(figure_queue(3, geometric, load)) for load in LOADS]
    return max(max(c.gap, abs(c.error)) for c in found)


def _verdict(holds, verdict=Verdict.REPRODUCED):
    return verdict if holds else Verdict.DOES_NOT_HOLD


def _exact_results():
    gaps = [theorem_gaps(queue) for queue in EXAMPLES.values()]
    for item, keys, summary in [
        (
            "Equations (3) and (7)",
            ["Chain (3)", "(7)"],
            "The chain, solved state by state, agrees with our solver. Arrivals and departures "
            "see the same sizes.",
        ),
        (
            "Theorems 3 and 4",
            ["Theorem 3", "Theorem 4"],
            "Both sets of equations hold with the exact conditional means.",
        ),
        (
            "Theorem 5",
            ["Theorem 5"],
            "Given the exact conditional means, the product forms return the exact distribution, "
            "for periodic laws too.",
        ),
        ("Equations (20a) and (20b)", ["(20)"], "Both give the exact mean size."),
    ]:
        holds = all(gap[key] < TOLERANCE for gap in gaps for key in keys)
        yield item, _verdict(holds), summary, "Theorems 3 to 5 hold"


def _approximation():
    queues = [RADIO, *(panel.queue for panel in panels(3).values())]
    yield (
        "Approximation (18) to (21)",
        _verdict(max(map(substitution_gap, queues)) < TOLERANCE),
        "The formulas are Theorem 5 with the substitution (17), and (21) is the mean of (18).",
        "The two-moment approximation",
    )
    yield (
        "Remark 7",
        _verdict(max(all_geometric_gap(), *map(memoryless_gap, MEMORYLESS)) < TOLERANCE),
        "Each geometric law makes its own part of (17) exact, and three make the whole exact.",
        "Remark 7: a geometric law makes its guess exact",
    )


def _figures():
    close, far = max(worst_gap(1), worst_gap(2)), worst_gap(3)
    for figure, varied in [(1, "service"), (2, "vacation")]:
        yield (
            f"Figure {figure}",
            _verdict(worst_gap(figure) < 0.025, Verdict.REDRAWN),
            f"With Bernoulli arrivals and our choice of {varied} laws, the largest error in a "
            f"probability is {worst_gap(figure):.3f}.",
            f"Figure {figure}: other {varied} laws",
        )
    negative = sum(panel.negative for panel in panels(3).values())
    yield (
        "Figure 3",
        _verdict(far > 2 * close and negative > 0, Verdict.REDRAWN),
        f"With other arrivals the error reaches {far:.2f}, and {negative} of our "
        f"{len(panels(3))} panels have a negative probability. The paper warns of both.",
        "Figure 3: other arrivals",
    )


@cache
def findings() -> list[Finding]:
    """One finding for each figure and principal result of the paper."""
    return [Finding("lee", *row) for row in (*_exact_results(), *_approximation(), *_figures())]
