"""Bad input is refused when the model is made, by a message with the argument and its value."""

import math
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import qlib as q

ONE, POISSON = q.Deterministic(1), q.Poisson(0.5)
NUMBERS = {
    "value": q.Deterministic,
    "mean": lambda x: q.Erlang(2, mean=x),
    "rate": q.Poisson,
}
WHOLE_NUMBERS = {
    "stages": lambda n: q.Erlang(n, mean=1),
    "threshold": q.Policy,
    "max_vacations": lambda n: q.Policy(vacation=ONE, max_vacations=n),
    "capacity": lambda n: q.Queue(POISSON, ONE, capacity=n),
    "batch": lambda n: q.Poisson(1, batch={n: 1.0}),
    "service": lambda n: q.SlottedQueue({2: 1.0}, {n: 1.0}),
}


@pytest.mark.parametrize("value", [math.nan, -1, math.inf, "1", None, True, 1j, [1.0]])
@pytest.mark.parametrize("name", NUMBERS)
def test_numbers(name, value):
    with pytest.raises(q.ModelError, match=f"{name}=.*; give"):
        NUMBERS[name](value)


@pytest.mark.parametrize("value", [math.nan, -1, 2.5, "5", True, 10**12, 10**400])
@pytest.mark.parametrize("name", WHOLE_NUMBERS)
def test_whole_numbers_are_refused_before_any_large_allocation(name, value):
    tracemalloc.start()
    try:
        with pytest.raises(q.ModelError, match=f"{name}.*=.*; give"):
            WHOLE_NUMBERS[name](value)
        assert tracemalloc.get_traced_memory()[1] < 1e6
    finally:
        tracemalloc.stop()


REFUSED = {
    "exactly one": lambda: q.Exponential(mean=1, rate=1),
    r"rate=0 ": lambda: q.Exponential(rate=0),
    r"probabilities=.* sums to 0\.9": lambda: q.HyperExponential([0.5, 0.4], [1, 2]),
    r"probabilities\[1\]=-0.5 is negative": lambda: q.HyperExponential([1.5, -0.5], [1, 2]),
    r"means has shape \(3,\)": lambda: q.HyperExponential([0.5, 0.5], [1, 2, 3]),
    "never finishes": lambda: q.PhaseType([1, 0], [[-1, 1], [1, -1]]),
    "Row 0 of generator sums to 1": lambda: q.PhaseType([1, 0], [[-1, 2], [0, -1]]),
    r"samples=\[\]": lambda: q.Empirical([]),
    r"samples\[1\]=nan": lambda: q.Empirical([1, math.nan]),
    r"samples\[0\]=-1": lambda: q.Empirical([-1, 2]),
    r"Row 1 of C \+ D sums to -0.5": lambda: q.MAP([[-1, 0], [0, -1]], [[0, 1], [0.5, 0]]),
    r"D has shape \(1, 1\)": lambda: q.MAP([[-1, 0], [0, -1]], [[1]]),
    "wrong shape or type": lambda: q.MMPP([[-1, 1], [1]], [1, 1]),
    "0 arrivals": lambda: q.MMPP([[-1, 1], [0, 0]], [1, 0]),
    "closed classes": lambda: q.MMPP([[0, 0], [0, 0]], [1, 2]),
    "above the limit": lambda: q.MMPP(np.broadcast_to(0.0, (10**5, 10**5)), [1]),
    r"matrices\[2\]\[0, 0\]=-1": lambda: q.BMAP([[[-1]], [[2]], [[-1]]]),
    r"service=stats.norm\(5\) can be negative": lambda: q.Queue(POISSON, stats.norm(5)),
    r"stats.expon\(loc=-0.1\) can be negative": lambda: q.Policy(setup=stats.expon(loc=-0.1)),
    r"stats.pareto\(1\) has an infinite mean": lambda: q.Policy(vacation=stats.pareto(1)),
    r"halfcauchy\(\) has an infinite mean": lambda: q.Policy(vacation=stats.halfcauchy()),
    r"gamma\(-1\) is invalid": lambda: q.Queue(POISSON, stats.gamma(-1)),
    "unfrozen": lambda: q.Queue(POISSON, stats.gamma),
    r"stats.poisson\(1\) is not a duration": lambda: q.Queue(POISSON, stats.poisson(1)),
    "service=1.0 is not a duration": lambda: q.Queue(POISSON, 1.0),
    "arrivals=0.5 is not an arrival process": lambda: q.Queue(0.5, ONE),
    "takes no time": lambda: q.Queue(POISSON, q.Deterministic(0)),
    "has length 0": lambda: q.Policy(vacation=q.Deterministic(0)),
    "threshold=3 is above capacity=2": lambda: q.Queue(POISSON, ONE, q.Policy(3), capacity=2),
    "interarrival's value=0": lambda: q.SlottedQueue({0: 0.5, 4: 0.5}, {1: 1}),
    "can be below 1": lambda: q.Poisson(1, batch=stats.poisson(2)),
    "not a queue": lambda: q.solve(POISSON),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused(message):
    with pytest.raises(q.ModelError, match=message):
        REFUSED[message]()


@pytest.mark.parametrize(
    ("method", "value"),
    [("moment", -1), ("moment", 1.5), ("cdf", math.nan), ("sf", "1"), ("ppf", 99), ("lst", -1)],
)
def test_bad_questions(method, value):
    with pytest.raises(q.ModelError, match="; give"):
        getattr(q.solve(q.Queue(POISSON, ONE)).waiting_time, method)(value)
