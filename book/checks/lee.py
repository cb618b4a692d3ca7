"""The checks behind the verdicts on Lee (2016), and the laws chosen for its figures."""

from functools import cache

import numpy as np
from scipy import stats

import qlib as q
from qlib.notebook import Finding, Verdict
from qlib.papers import lee

LOADS = (0.25, 0.5, 0.75)
TOLERANCE = 1e-9
SIZES = 6  # the sizes at which the theorems are checked


def geometric(mean):
    """A geometric law on 1, 2, ..."""
    return stats.geom(1 / mean)


def mixed_geometric(mean):
    """An even mixture of two geometric laws, with means 1 + (mean - 1) * (1 -+ 0.8)."""
    slots = np.arange(1, round(80 * mean))
    chances = np.mean([stats.geom.pmf(slots, 1 / (1 + (mean - 1) * f)) for f in (0.2, 1.8)], axis=0)
    return dict(zip(slots.tolist(), chances.tolist(), strict=True))


def negative_binomial(mean, shape=3):
    """One plus a negative binomial count; shape 1 is geometric."""
    return stats.nbinom(shape, shape / (shape + mean - 1), loc=1)


def poisson(mean):
    """One plus a Poisson count."""
    return stats.poisson(mean - 1, loc=1)


FAMILIES = {"mixed geometric": mixed_geometric, "negative binomial": negative_binomial, "Poisson": poisson}


def figure_queue(figure, family, load):
    """The queue of Figure 1, 2 or 3, with `family` for the law that the figure varies."""
    if figure == 1:
        return q.SlottedQueue(geometric(2.5 / load), family(2.5), geometric(2))
    if figure == 2:
        return q.SlottedQueue(geometric(2.5 / load), mixed_geometric(2.5), family(5))
    return q.SlottedQueue(family(10), geometric(10 * load), geometric(5))


def variable_queue(variability, load):
    """Figure 3's queue with negative binomial gaps whose variance is `variability` * mean^2."""
    return figure_queue(3, lambda m: negative_binomial(m, (m - 1) ** 2 / (variability * m**2 - m + 1)), load)


def compare(queue, count=60):
    """Exact and approximate size probabilities, and the relative error of the mean (21)."""
    size, sizes = q.solve(queue).system_size, lee.approximation(queue, count)
    return size.pmf(range(count)), sizes.Q + sizes.P, lee.approximate_mean(queue) / size.mean() - 1
