"""The verdicts on Frey and Takahashi (1998).

Identities are tried in exact fractions, limits in 120 digits, and whatever has a meaning in
the queue against the general engine.
"""

import random
from fractions import Fraction
from functools import cache
from math import prod

import mpmath
import numpy as np

import qlib as q
from qlib.notebook import Finding, Verdict
from qlib.papers.frey import Chain, Formulas, tuples

mp = mpmath.mp.clone()  # a context of our own leaves the reader's precision alone
mp.dps = 120

EXAMPLE_3_1 = {
    2: [(1, 1), (1, 2), (1, 3), (2, 1), (2, 2), (3, 1)],
    3: [(1, 1, 1), (1, 1, 2), (1, 2, 1), (2, 1, 1)],
}


def link(load=0.8, vacation=2.0, capacity=10):
    """Poisson arrivals, services of length 1 and constant vacations; 0 means none."""
    policy = q.Policy(vacation=q.Deterministic(vacation) if vacation else None)
    return q.Queue(q.Poisson(load), q.Deterministic(1), policy, capacity)


def formulas(load=0.8, vacation=2.0, capacity=10, number=mp.mpf):
    """The paper's formulas for `link`, with inputs rounded once to the type `number`."""

    def counts(mean):
        p = [mp.exp(-mean)]
        for j in range(1, capacity):
            p.append(p[-1] * mean / j)
        return [number(x) for x in p], number(mean)

    load = mp.mpf(load)
    return Formulas(*counts(load), *(counts(load * vacation) if vacation else ()))


def loss(paper, route=None):
    """(31), with the departure probabilities from `route`, or else from the recursion."""
    return paper.system_size((route or Chain.recursion)(paper.chain()))[-1]


def gap(found, expected):
    """The largest relative difference."""
    pairs = zip(np.ravel(found), np.ravel(expected), strict=True)
    return float(np.max([float(abs(a / b - 1)) for a, b in pairs]))


def arbitrary_chain(capacity, seed):
    """Coefficients that are random fractions, and belong to no queue."""
    rng = random.Random(seed)
    g, c = ([Fraction(rng.randint(1, 10**9), 10**9) for _ in range(capacity - 1)] for _ in range(2))
    return Chain(g, c)


def lemmas_hold(chain):
    """Whether (8) equals (16), and (7) gives the pi_0 of the recursion."""
    g, c, last = chain.g, chain.c, len(chain.g)
    x, a, listed = -g[0], {}, {}
    for n in range(1, last + 1):
        a[n] = x ** (n - 1) + sum(x ** (n - 1 - i) * g[n - i] * a[i] for i in range(1, n))
        listed[n] = sum(
            x ** (n - j - 1) * prod(g[d] for d in delta)
            for j in range(n)
            for delta in tuples(j, n - 1)
        )
    empty = x**last / (sum(x ** (last - j) * c[last - j] * a[j] for j in a) + x**last)
    return a == listed and empty == chain.recursion()[0]


def example_3_2(chain):
    """pi_2 at capacity 5, as the paper writes it out."""
    (g0, g1, g2, g3), (c0, c1, c2, c3) = chain.g, chain.c
    return (-g0 * c1 + c0 * g1) / (
        g0**2
        - g0 * (c0 + c1 + c2 + c3)
        + c0 * (g1 + g2 + g3)
        + c1 * (g1 + g2)
        + c2 * g1
        - (c0 * (g1**2 + 2 * g1 * g2) + c1 * g1**2) / g0
        + c0 * g1**3 / g0**2
    )


def larger_chain(paper):
    """T. T. Lee's p and q: the sizes at the ends of services and of vacations."""
    N = len(paper.f)
    moves = mp.zeros(2 * N + 1)
    for state, present in enumerate([*range(N), *range(N + 1)]):
        if present:
            counts, first, last = paper.f[: N - present], present - 1, N - 1
        else:
            counts, first, last = paper.h, N, 2 * N
        for arrivals, probability in enumerate(counts):
            moves[state, first + arrivals] = probability
        moves[state, last] = 1 - sum(counts)
    balance = moves.T - mp.eye(2 * N + 1)
    balance[0, :] = mp.ones(1, 2 * N + 1)
    shares = np.array(list(mp.lu_solve(balance, [1] + [0] * 2 * N)))
    return shares[:N], shares[N:]


def from_larger_chain(paper):
    """The paper's pi, by (6), and its sigma, both from `larger_chain`."""
    p, v = larger_chain(paper)
    begun = np.r_[p[1:], 0] + v[1:]
    return p / p.sum(), begun / begun.sum()


def cancellation(chain):
    """The sum of the sizes of the terms in the denominator of (20), over the size of their sum."""
    unsigned = Chain([chain.g[0], *(-abs(g) for g in chain.g[1:])], [-abs(c) for c in chain.c])
    return float(chain.recursion()[0] / unsigned.recursion()[0])


def sizes(paper):
    """(30) and (31), with the departure probabilities from the recursion."""
    return paper.system_size(paper.chain().recursion())


def ordinary_limit():
    """Section 5's sizes for `link` without vacations."""
    paper = formulas(vacation=0)
    pi, load = paper.chain().recursion(), paper.service
    return [*(p / (pi[0] + load) for p in pi), 1 - 1 / (pi[0] + load)]


def infinite_limit():
    """The first five sizes of `link` without a capacity: (35) gives pi_0, and (4) the others."""
    paper = formulas(capacity=5)
    pi = paper.chain().recursion()
    empty = (1 - paper.service) * (1 - paper.h[0]) / paper.vacation
    return [empty * p / pi[0] for p in pi]


def short_vacation_gap(vacation):
    """How far (32) and (33) are from `ordinary_limit`."""
    return gap(sizes(formulas(vacation=vacation)), ordinary_limit())


def large_buffer_gap(capacity):
    """How far (30) is from `infinite_limit`."""
    return gap(sizes(formulas(capacity=capacity))[:5], infinite_limit())


def engine_gaps(load, vacation, capacity):
    """The largest relative differences from the general engine, by equation."""
    paper, result = formulas(load, vacation, capacity), q.solve(link(load, vacation, capacity))
    pi = paper.chain().recursion()
    size, busy = paper.system_size(pi), result.time_shares["busy"]
    periods = [result.busy_period.mean(), result.idle_period.mean()]
    return {
        "(4)": gap(pi, result.system_size_at_departures.pmf(range(capacity))),
        "(22)": gap(load * (1 - size[-1]), busy),
        "(23)": gap(paper.busy_probability(pi), busy),
        "(27)": gap([1 / pi[0], paper.idle_period() / load], periods),
        "(30)": gap(size, result.system_size.pmf(range(capacity + 1))),
        "(31)": gap(size[-1], result.loss_probability),
    }


def _verdict(holds):
    return Verdict.REPRODUCED if holds else Verdict.DOES_NOT_HOLD


def _algebra():
    chains = [arbitrary_chain(capacity, seed=capacity) for capacity in range(2, 11)]
    fives = [arbitrary_chain(5, seed) for seed in range(5)]
    section = "The explicit solution and its examples"
    yield (
        "Lemmas 3.1 and 3.2",
        _verdict(all(map(lemmas_hold, chains))),
        "(7), (8) and (16) hold in exact fractions at capacities 2 to 10.",
        section,
    )
    yield (
        "Lemmas 3.3, 3.4 and Theorem 3.1",
        _verdict(all(chain.explicit() == chain.recursion() for chain in chains)),
        "The explicit solution (20), summed tuple by tuple, equals the solution of (4) exactly.",
        section,
    )
    yield (
        "Examples 3.1 and 3.2",
        _verdict(
            all(list(tuples(j, 4)) == printed for j, printed in EXAMPLE_3_1.items())
            and all(example_3_2(chain) == chain.recursion()[2] for chain in fives)
        ),
        r"Both lists of tuples are complete, and the expression for $\pi_2$ is exact.",
        section,
    )


def _remarks():
    departures, starts = [], []
    for capacity in (2, 6):
        paper = formulas(capacity=capacity)
        pi, (left, waiting) = paper.chain().recursion(), from_larger_chain(paper)
        departures.append(gap(pi, left))
        starts.append(gap(paper.service_starts(pi), waiting))
    section = "The larger chain gives the same answer"
    yield (
        "Remark 3.2, (6)",
        _verdict(max(departures) < 1e-100),
        "T. T. Lee's chain, which also watches vacations end, gives the same departures.",
        section,
    )
    plain = formulas(0.8, 0, 5)
    right = q.solve(link(0.8, 0, 5)).loss_probability
    written = loss(plain, lambda _: plain.chain_of_remark().recursion())
    mended = Verdict.CORRECTED if gap(loss(plain), right) < 1e-9 else Verdict.DOES_NOT_HOLD
    yield (
        "Remark 3.3",
        Verdict.REPRODUCED if gap(written, right) < 1e-9 else mended,
        "Without vacations $c_1$ must be $g_1 + 1$; the copy we worked from has $g_1$. That "
        f"gives M/D/1/5 at load 0.8 a loss probability of ${float(written):.4f}$; "
        f"the true one is ${right:.4f}$.",
        "Remark 3.3 needs one more term",
    )
    yield (
        "Remark 3.4, (21)",
        _verdict(max(starts) < 1e-100),
        "The queue at the start of a service agrees with the larger chain's.",
        section,
    )


def _engine():
    cases = [engine_gaps(*case) for case in [(0.3, 0.5, 40), (1.0, 2.0, 10), (1.5, 5.0, 25)]]

    def verdict(*equations):
        return _verdict(all(case[name] < 1e-9 for case in cases for name in equations))

    section = "From departures to losses"
    yield (
        "Equations (4) and (5)",
        verdict("(4)"),
        "Departures alone form a Markov chain. Its solution agrees with the general engine "
        "at loads below, at and above 1.",
        section,
    )
    yield (
        "Lemma 4.1, Theorem 4.1 and (27)",
        verdict("(22)", "(23)", "(27)"),
        "The server's busy share, and the mean busy and idle periods, agree with the engine.",
        section,
    )
    yield (
        "Theorem 4.2",
        verdict("(30)", "(31)"),
        "The sizes at a random time and the loss probability are exact. A very small loss "
        "needs more digits than ordinary floating point has.",
        section,
    )


def _limits():
    converge = short_vacation_gap(1e-30) < 1e-28 and large_buffer_gap(120) < 1e-20
    ordinary = gap(ordinary_limit(), q.solve(link(vacation=0)).system_size.pmf(range(11)))
    infinite = gap(infinite_limit(), q.solve(link(capacity=None)).system_size.pmf(range(5)))
    yield (
        "Section 5, both limits",
        _verdict(converge and max(ordinary, infinite) < 1e-9),
        "Short vacations give the ordinary finite queue, and a large buffer the infinite one.",
        "Both limits of section 5",
    )


@cache
def findings() -> list[Finding]:
    """One finding for each result of the paper, in the paper's order."""
    chain, *theorems = _engine()
    rows = [chain, *_algebra(), *_remarks(), *theorems, *_limits()]
    return [Finding("frey", *row) for row in rows]
