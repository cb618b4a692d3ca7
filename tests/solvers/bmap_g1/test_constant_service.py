"""The waits behind constant services, summed directly, against closed forms and inversion."""

import math

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qlib as q
from qlib.solvers.bmap_g1 import finite_buffer

BATCHES = q.BMAP([[[-31, 1], [2, -62]], [[20, 0], [0, 30]], [[0, 5], [0, 0]], [[5, 0], [0, 30]]])


@pytest.mark.parametrize("load", [150, 1e3, 1e6])
def test_one_place_goes_to_the_first_arrival_of_each_service(load):
    result = q.solve(q.Queue(q.Poisson(load), q.Deterministic(1), capacity=2))
    gaps = np.array([0.01, 1, 7]) / load
    assert_allclose(result.waiting_time.cdf(1 - gaps), np.exp(-load * gaps), atol=1e-9)
    assert result.sojourn_time.ppf(0.5) == pytest.approx(2 - math.log(2) / load, rel=1e-10)


def test_with_no_place_nobody_waits_for_a_service():
    result = q.solve(q.Queue(q.Poisson(1000), q.Deterministic(1), capacity=1))
    assert result.sojourn_time.cdf([0.999, 1]).tolist() == [0, 1]


@pytest.mark.parametrize("part", ["waiting_time", "sojourn_time"])
@pytest.mark.parametrize(
    "policy",
    [
        q.Policy(),
        q.Policy(3, q.Deterministic(0.02), setup=q.Deterministic(0.013)),
        q.Policy(4, keep_alive=0.01, timeout=0.03),
    ],
)
def test_against_inversion(policy, part, monkeypatch):
    queue = q.Queue(BATCHES, q.Deterministic(0.008), policy, capacity=12)
    times = np.linspace(0, 0.13, 14)
    expected = getattr(q.solve(queue), part).cdf(times)
    monkeypatch.setattr(finite_buffer, "_SHARP", 0)
    assert 0 < abs(getattr(q.solve(queue), part).cdf(times) - expected).max() < 1e-5


def test_the_top_of_a_large_overloaded_buffer_is_that_of_a_small_one():
    small, large = (
        q.solve(q.Queue(q.Poisson(1.5), q.Deterministic(1), capacity=n)).waiting_time
        for n in (60, 100_000)
    )
    below_top = np.array([9.3, 2.5, 1.02])
    assert_allclose(large.cdf(100_000 - below_top), small.cdf(60 - below_top), atol=1e-5)
