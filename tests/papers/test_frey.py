"""The paper's formulas against Markov chains, in three kinds of arithmetic."""

import itertools
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import qlib as q
from qlib.papers.frey import Chain, Formulas, tuples


def geometric(mean, count):
    """The arrivals in an exponential time, exactly."""
    return [mean**j / (1 + mean) ** (j + 1) for j in range(count)]


def exponential_queue(N, service, vacation):
    return Formulas(geometric(service, N), service, geometric(vacation, N), vacation)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("j", "k"), [(1, 0), (1, 3), (2, 0), (3, 2), (3, 6), (4, 4)])
def test_tuples_match_a_filtered_product(j, k, first):
    product = itertools.product(range(first, k + 1), *[range(1, k + 1)] * (j - 1))
    assert list(tuples(j, k, first)) == [delta for delta in product if sum(delta) <= k]


@pytest.mark.parametrize("N", [1, 2, 3, 9])
@pytest.mark.parametrize("load", [Fraction(1, 3), Fraction(1), Fraction(5, 2)])
def test_a_continuous_time_chain_agrees(N, load):
    queue = exponential_queue(N, load, Fraction(7, 4))
    pi = queue.chain().recursion()
    assert queue.chain().explicit() == pi
    size = queue.system_size(pi)
    assert sum(size) == sum(queue.service_starts(pi)) == 1
    assert all(isinstance(p, Fraction) for p in size)

    states = [(n, busy) for n in range(N + 1) for busy in (False, True) if n or not busy]
    rates = np.zeros((len(states), len(states)))
    for i, (n, busy) in enumerate(states):
        rates[i, states.index((min(n + 1, N), busy))] += 1
        if n:
            target = (n - 1, n > 1) if busy else (n, True)
            rates[i, states.index(target)] += 1 / load if busy else 4 / 7
    rates -= np.diag(rates.sum(axis=1))
    rates[:, 0] = 1
    shares = np.linalg.solve(rates.T, np.eye(len(states))[0])
    levels, working = np.transpose(states)
    assert np.array(size, float) == pytest.approx(np.bincount(levels, shares), rel=1e-10)
    assert float(queue.busy_probability(pi)) == pytest.approx(shares @ working, rel=1e-12)


def test_without_vacations_the_sizes_are_geometric():
    load = Fraction(4, 5)
    queue = Formulas(geometric(load, 6), load)
    weights = [load**n for n in range(7)]
    assert queue.system_size(queue.chain().explicit()) == [w / sum(weights) for w in weights]
    differences = np.subtract(queue.chain().c, queue.chain_of_remark().c)
    assert list(differences) == [0, 1, 0, 0, 0]


def test_floats_follow_fractions():
    floats, exact = (
        exponential_queue(8, 0.75, 2.0),
        exponential_queue(8, Fraction(3, 4), Fraction(2)),
    )
    assert floats.chain().explicit() == pytest.approx(exact.chain().recursion(), rel=1e-12)


def test_mpmath_keeps_a_tiny_loss():
    with mpmath.workdps(50):
        load = mpmath.mpf("0.8")
        f = [mpmath.exp(-load) * load**j / mpmath.factorial(j) for j in range(100)]
        queue = Formulas(f, load)
        loss = queue.system_size(queue.chain().recursion())[-1]
    assert float(loss) == pytest.approx(5.183435927e-20, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: Formulas([], 1), "f has 0"),
        (lambda: Formulas([0.5, 0.2], 1, [0.5], 1), "h has 1"),
        (lambda: Formulas([0.5, 0.2], 1, vacation=1), "h has 0"),
        (lambda: Formulas([0.5, 0.2], 1, [1, 0], 1), "h is"),
        (lambda: Formulas([0.5, float("nan")], 1), "f is"),
        (lambda: Formulas([0.9, 0.9], 1), "f is"),
        (lambda: Formulas([0.5], -1), "service"),
        (lambda: Formulas([0.5], 1, [0.5]), "vacation"),
        (lambda: Formulas([0, 0.5], 1).chain(), r"g\[0\]"),
        (lambda: Chain([1], []), "N - 1"),
        (lambda: exponential_queue(40, 0.5, 1.0).chain().explicit(), "capacity 40"),
        (lambda: Chain([1e-200, -1, 0], [-1, 0, 0]).recursion(), "overflows"),
    ],
)
def test_bad_input(call, named):
    with pytest.raises(q.ModelError, match=named):
        call()
