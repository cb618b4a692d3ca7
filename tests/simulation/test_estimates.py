"""The intervals mean what they say."""

import math
import warnings
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import qlib as q
from qlib.simulation.distributions import SimulatedTime
from qlib.simulation.estimates import BATCHES
from qlib.simulation.tally import Tally

D, E = q.Deterministic, q.Exponential
MD1 = q.Queue(q.Poisson(0.5), D(1))


def figures(result, scale):
    size, wait = result.system_size, result.waiting_time
    return {
        "mean size": size.mean(),
        "pmf": size.pmf(1),
        "size at arrivals": result.system_size_at_arrivals.mean(),
        "mean wait": wait.mean(),
        "second moment": wait.moment(2),
        "deviation": result.sojourn_time.std(),
        "cdf": wait.cdf(scale),
        "tail": wait.sf(4 * scale),
        "transform": wait.lst(1 / scale),
        "median": wait.ppf(0.5),
        "99th percentile": wait.ppf(0.99),
        "busy period": result.busy_period.mean(),
        "throughput": result.throughput,
    }


def assert_coverage(queue, exact, measure, customers, runs=600):
    """With 600 runs, 92% and 98% lie over three standard errors from 95%."""
    hits = Counter()
    for seed in range(runs):
        for name, estimate in measure(q.simulate(queue, customers, seed)).items():
            hits[name] += exact[name] in estimate
    assert hits.keys() == exact.keys()
    assert {name: n / runs for name, n in hits.items() if not 0.92 <= n / runs <= 0.98} == {}


def test_coverage_with_bursts_and_vacations():
    arrivals, service, vacation = q.MMPP([[-1, 1], [1, -1]], [0.2, 1]), q.Erlang(2, 1), E(mean=2)
    twin = q.MSPQueue(arrivals, q.msp.multiple_vacations(service, vacation))
    queue = q.Queue(arrivals, service, q.Policy(vacation=vacation))
    assert_coverage(queue, figures(q.solve(twin), 3), lambda run: figures(run, 3), 30_000)


def test_intervals_allow_for_a_peak_that_the_first_customers_never_met():
    """Once slow bursts have filled a buffer, the waits crowd into one of the coarse cells."""
    rng = np.random.default_rng(0)
    tally = Tally(1.0, whole=False)
    for batch in range(BATCHES):
        tally.add(batch, rng.uniform(0, 1, 20_000))
        tally.add(batch, rng.uniform(1.998, 1.999, 20_000))
        tally.add(batch, np.array([1.98]))
    seen = SimulatedTime("waiting_time", tally.cells, 1e4, 1.0, math.inf)
    assert seen.cdf(1.9985).value > 0.95  # by interpolation, where the truth is 3/4
    assert 0.75 in seen.cdf(1.9985)
    assert 0.25 in seen.sf(1.9985)
    assert 1.9985 in seen.ppf(0.75)
    assert seen.cdf(0.5).high - seen.cdf(0.5).low < 0.005


def test_coverage_of_loss_and_time_shares():
    law = 0.9 ** np.arange(9) / np.sum(0.9 ** np.arange(9))  # M/M/1/8
    exact = {"loss": law[-1], "dormant": law[0], "size": law @ np.arange(9)}

    def measure(run):
        dormant, size = run.time_shares["dormant"], run.system_size.mean()
        return {"loss": run.loss_probability, "dormant": dormant, "size": size}

    assert_coverage(q.Queue(q.Poisson(0.9), E(mean=1), capacity=8), exact, measure, 15_000)


def test_an_unseen_loss_is_not_certainly_zero():
    loss = q.simulate(MD1.replace(capacity=100), 100_000, seed=1).loss_probability
    assert loss.value == loss.low == 0
    assert 3 / 100_000 < loss.high < 1e-3


def test_what_the_model_forbids_is_certain():
    run = q.simulate(MD1, 20_000, seed=1)
    never = run.loss_probability, run.time_shares["setup"], run.system_size.pmf([-1, 0.5])
    assert all(np.all(estimate.high == 0) for estimate in never)
    run = q.simulate(MD1.replace(capacity=3), 20_000, seed=1)
    assert run.system_size.cdf(3).low == 1
    assert run.system_size_at_departures.pmf(3).high == 0


def test_unseen_values_leave_room():
    run = q.simulate(q.Queue(q.Poisson(1e-8), D(1)), 20_000, seed=1)
    assert run.waiting_time.mean().value == 0
    assert 5e-9 in run.waiting_time.mean()
    assert 1 + 5e-9 in run.sojourn_time.mean()
    assert 1e-8 in run.waiting_time.sf(0)
    assert run.waiting_time.ppf(1 - 1e-9).high == math.inf


def test_a_transform_allows_for_short_waits_never_seen():
    queue = q.Queue(q.Poisson(1.3), D(1), capacity=30)  # almost never empty
    assert q.solve(queue).waiting_time.lst(5) in q.simulate(queue, 1e5, 1).waiting_time.lst(5)


@pytest.mark.parametrize(
    ("queue", "customers", "reason"),
    [
        (MD1, 1, "handful"),
        (MD1, 500, "handful"),
        (q.Queue(q.Poisson(0.97), E(mean=1)), 30_000, "too slowly"),
        (q.Queue(q.Poisson(100), D(1), capacity=1000), 100_000, "were served"),
        (q.Queue(q.MMPP([[-1e-9, 1e-9], [1e-9, -1e-9]], [0.1, 0.5]), D(1)), 50_000, "arrival rate"),
    ],
)
def test_a_short_run_warns(queue, customers, reason):
    with pytest.warns(q.SimulationWarning, match=reason) as caught:
        q.simulate(queue, customers, seed=1)
    assert caught[0].filename == __file__


def test_a_mean_of_few_periods_warns():
    run = q.simulate(q.Queue(q.Poisson(2), E(mean=1), capacity=11), 100_000, seed=1)
    with pytest.warns(q.SimulationWarning, match="busy_period only"):
        run.busy_period.mean()


def test_a_period_never_seen_has_no_estimate():
    run = q.simulate(q.Queue(q.Poisson(5), D(1), capacity=20), 50_000, seed=1)
    with pytest.raises(q.ModelError, match="saw no busy_period"):
        run.busy_period.mean()


def test_a_heavy_tail_warns_of_moments_only():
    run = q.simulate(q.Queue(q.Poisson(0.1), stats.pareto(3.5)), 50_000, seed=1)
    with pytest.warns(q.SimulationWarning, match="infinite"):
        run.waiting_time.mean()
    with warnings.catch_warnings(action="error"):
        assert run.waiting_time.cdf(0).value == pytest.approx(1 - 0.14, abs=0.01)


def test_estimates_keep_the_shape_of_their_argument():
    wait = q.simulate(MD1, 20_000, seed=1).waiting_time
    assert type(wait.cdf(1).low) is float
    assert wait.ppf([[0.1, 0.9]]).high.shape == (1, 2)
    assert wait.cdf([-math.inf, math.inf]).value.tolist() == [0, 1]
    assert wait.sf([]).value.shape == (0,)


@pytest.mark.parametrize(
    ("method", "argument"),
    [("cdf", math.nan), ("sf", "1"), ("ppf", 1.5), ("moment", 1.5), ("lst", -1), ("lst", 1j)],
)
def test_a_bad_argument_is_refused(method, argument):
    wait = q.simulate(MD1, 20_000, seed=1).waiting_time
    with pytest.raises(q.ModelError, match=f"={argument!r} is not (allowed|a probability); give"):
        getattr(wait, method)(argument)


def test_the_vocabulary_of_scipy():
    run = q.simulate(q.Queue(q.Poisson(0.5), E(mean=1)), 200_000, seed=1)
    time, law = run.sojourn_time, stats.expon(scale=2)
    assert time.median().value == pytest.approx(law.median(), rel=0.03)
    assert time.isf([0.1, 0.01]).value == pytest.approx(law.isf([0.1, 0.01]), rel=0.05)
    assert [end.value for end in time.interval(0.8)] == pytest.approx(law.interval(0.8), rel=0.03)
    assert time.moment(order=2) == time.moment(k=2) == time.moment(2)
    assert time.sf(np.timedelta64(1500, "ms")) == time.sf(1.5)
    assert [end.value for end in run.system_size.interval(0.8)] == [0, 3]
    for call in (lambda: time.interval(95), lambda: time.isf(-1), time.moment):
        with pytest.raises(q.ModelError, match=r"confidence=95|q=-1|k=None"):
            call()


def test_intervals_hold_beside_the_least_and_the_greatest_value_seen():
    queue = q.Queue(q.Poisson(0.5), E(mean=1))
    exact = q.solve(queue).sojourn_time
    for seed in range(3):
        seen = q.simulate(queue, 50_000, seed).sojourn_time
        levels = [1e-12, 1e-9, 1 - 1e-9]
        assert exact.ppf(levels) in seen.ppf(levels)
        least, greatest = seen.ppf([0, 1]).value
        assert exact.cdf(least * 1.00001) in seen.cdf(least * 1.00001)
        assert exact.sf(greatest * 0.99999) in seen.sf(greatest * 0.99999)
