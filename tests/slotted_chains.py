"""Brute force for SlottedQueue: Lee's chain slot by slot, and the chain of successive waits."""

import math

import numpy as np
import pytest
from scipy import sparse

import qlib as q
from qlib.papers import lee


def wait_by_brute_force(queue, longest):
    """The wait's own Markov chain from one customer to the next, started at 0."""
    A, S = queue.interarrival.table(1e-18), queue.service.table(1e-18)
    V = queue.vacation.table(1e-18) if queue.vacation else np.ones(1)
    P, w = np.zeros((longest, longest)), np.arange(longest)
    for step, p in enumerate(np.convolve(S, A[::-1]), start=1 - len(A)):
        busy = w + step >= 0
        P[w[busy], np.minimum(w[busy] + step, longest - 1)] += p
        waits = (w[~busy, None] + step + np.arange(len(V))).clip(0, longest - 1)
        np.add.at(P, (w[~busy, None], waits), p * V)
    P = (P + np.eye(longest)) / 2
    for _ in range(45):
        P = P @ P
        P[P < 1e-100] = 0
        P /= P.sum(axis=1, keepdims=True)
    return P[0]


def check_period(period, inside, matrix, law):
    """`period` is the length of a stay among the states marked `inside`."""
    entry = ((law * ~inside) @ matrix)[inside]
    entry, stay = entry / entry.sum(), matrix[inside][:, inside]
    same, ones = sparse.eye_array(len(entry)), np.ones(len(entry))
    left, sf = entry, []
    for _ in range(150):
        sf.append(left.sum())
        left = left @ stay
    assert period.sf(range(150)) == pytest.approx(sf, abs=1e-10)
    assert period.cdf(range(150)) == pytest.approx(1 - np.array(sf), abs=1e-10)
    assert period.pmf(range(1, 150)) == pytest.approx(-np.diff(sf), abs=1e-10)
    factors, moments = sparse.linalg.splu((same - stay).tocsc()), [ones]
    for k in (1, 2, 3):
        lower = sum(math.comb(k, i) * moments[i] for i in range(1, k)) + 0 * ones
        moments.append(factors.solve(ones + stay @ lower))
        assert period.moment(k) == pytest.approx(entry @ moments[k], rel=1e-9)
    for s in (0.02, 1j):
        ends = sparse.linalg.spsolve((np.exp(s) * same - stay).tocsc(), ones - stay @ ones)
        assert period.lst(s) == pytest.approx(entry @ ends, abs=1e-10)


def check_against_chains(queue, levels=70, longest=220):
    """Every part of the result agrees with brute force."""
    result = q.solve(queue)
    # A vacation of one slot delays nobody.
    states, matrix, law = lee.chain(queue.replace(vacation=queue.vacation or {1: 1}), levels)
    size, away, gap, task = np.array(states).T
    serving, arrives = (size > 0) & (away == 0), gap == 0
    leaves = serving & (task == 0)
    wait = wait_by_brute_force(queue, longest)
    for part, weights in [
        (result.system_size, np.bincount(size, law)),
        (result.system_size_at_arrivals, np.bincount(size, law * arrives)),
        (result.system_size_at_departures, np.bincount((size - 1 + arrives)[leaves], law[leaves])),
        (result.waiting_time, wait),
        (result.sojourn_time, np.convolve(wait, queue.service.table())),
    ]:
        truth, n = weights / weights.sum(), np.arange(len(weights))
        assert part.pmf(n) == pytest.approx(truth, abs=1e-11)
        assert part.cdf(n) == pytest.approx(truth.cumsum(), abs=1e-11)
        assert part.sf(n) == pytest.approx(1 - truth.cumsum(), abs=1e-11)
        for k in (1, 2):
            assert part.moment(k) == pytest.approx(n**k @ truth, rel=1e-9, abs=1e-10)
    for s in (0.3, 0.1 + 2j, 1j):
        expected = np.exp(-s * np.arange(longest)) @ wait
        assert result.waiting_time.lst(s) == pytest.approx(expected, abs=1e-11)
    if result.waiting_time.ppf(1) < math.inf:
        assert result.waiting_time.ppf([0, 1]).tolist() == np.flatnonzero(wait)[[0, -1]].tolist()
    check_period(result.busy_period, serving, matrix, law)
    check_period(result.idle_period, ~serving, matrix, law)
    assert result.throughput == pytest.approx(law[leaves].sum(), rel=1e-9)
    assert result.loss_probability == 0
