"""The routes that only large models take, against those for small ones and against identities."""

import math

import numpy as np
import pytest
from scipy import stats

import qlib as q
from qlib.models.scipy_laws import as_duration
from qlib.solvers.bmap_g1 import arrival_counts, finite_buffer
from qlib.solvers.bmap_g1.idle import delay_table, tagged_customer
from qlib.solvers.bmap_g1.residual_life import accepted_arrivals

BURSTS = q.MMPP([[-1, 1], [1, -1]], [20, 80])
BATCHES = q.BMAP([[[-31, 1], [2, -62]], [[20, 0], [0, 30]], [[0, 5], [0, 0]], [[5, 0], [0, 30]]])
POINTS = np.array([0.01, 1, 3 + 40j, 1 + 300j, 100])


@pytest.mark.parametrize(
    ("arrivals", "vacation", "most", "error"),
    [
        (BURSTS, q.Deterministic(0.8), math.inf, 1e-9),
        (BATCHES, q.Deterministic(0.5), 2, 1e-9),
        (BURSTS, q.Exponential(mean=0.5), math.inf, 1e-10),
        (BATCHES, stats.lognorm(1, scale=0.3), 3, 1e-10),
        (q.Poisson(50), stats.gamma(0.4), 1, 1e-9),
        (BURSTS, stats.uniform(0.5, 0.2), math.inf, 1e-6),
        (q.Poisson(50), q.Empirical(np.sqrt(np.arange(1, 13) / 10)), 1, 1e-6),
        (BURSTS, q.Empirical([0.3, 1.1]), math.inf, 1e-6),
        (q.Poisson(50), q.Empirical([0.1, 0.1 * math.pi, 1]), 3, 1e-6),
    ],
)
def test_table_over_time_against_pairs_of_counts(arrivals, vacation, most, error, monkeypatch):
    queue = q.Queue(arrivals, q.Exponential(mean=0.004), q.Policy(70, vacation, most))
    wait = q.solve(queue).waiting_time
    by_table, public = wait._lst_to_invert(POINTS), wait.lst(POINTS)
    monkeypatch.setattr(tagged_customer, "_FEW_ARRIVALS", math.inf)
    expected = q.solve(queue).waiting_time.lst(POINTS)
    assert 0 < abs(by_table - expected).max() < error
    assert abs(public - expected).max() < 1e-10


@pytest.mark.parametrize("arrivals", [BURSTS, BATCHES])
def test_parletts_equation_against_the_table_over_time(arrivals, monkeypatch):
    queue = q.Queue(arrivals, q.Exponential(mean=0.004), q.Policy(70, q.Deterministic(0.6)))
    wait = q.solve(queue).waiting_time
    assert 0 < abs(wait.lst(POINTS) - wait._lst_to_invert(POINTS)).max() < 1e-9
    expected = wait.cdf([0.3, 1, 2])
    monkeypatch.setattr(delay_table, "_MOST_PANELS", 1)
    assert 0 < abs(q.solve(queue).waiting_time.cdf([0.3, 1, 2]) - expected).max() < 1e-6


def test_a_batcher_with_hundreds_of_arrivals_a_vacation():
    arrivals = q.MMPP([[-0.1, 0.1], [0.1, -0.1]], [100, 900])
    queue = q.Queue(arrivals, q.Deterministic(0.001), q.Policy(256, q.Deterministic(0.2)))
    wait = q.solve(queue).waiting_time
    assert wait.lst(1e-4j).imag == pytest.approx(-1e-4 * wait.mean(), rel=1e-7)
    run = q.simulate(queue, customers=10_000_000, seed=1, progress=False).waiting_time
    assert wait.ppf(0.99) == pytest.approx(run.ppf(0.99).value, rel=0.02)


@pytest.mark.parametrize("vacation", [stats.gamma(0.5), q.Deterministic(0.5)])
def test_a_source_that_is_off_for_many_vacations(vacation):
    """The table then spans hundreds of vacations, and its series are long enough for the FFT."""
    on_and_off = q.MMPP([[-0.2, 0.2], [0.2, -0.2]], [0, 300])
    wait = q.solve(q.Queue(on_and_off, q.Erlang(2, 0.001), q.Policy(200, vacation))).waiting_time
    s = np.array([1e-5j])
    assert wait._lst_to_invert(s).imag == pytest.approx(-1e-5 * wait.mean(), rel=1e-7)


def test_the_table_of_a_few_vacations_ends_with_them():
    """Otherwise it and the dormant one would together be too large."""
    arrivals = q.MMPP((1 - 4 * np.eye(4)) / 30, [0, 300, 600, 900])
    policy = q.Policy(1000, stats.gamma(2.5, scale=0.08), max_vacations=3)
    wait = q.solve(q.Queue(arrivals, q.Exponential(mean=0.001), policy)).waiting_time
    tables = wait._tagged._tables
    assert 0 < 10 * tables["vacation"]._grid.r.size < tables["dormant"]._grid.r.size


@pytest.mark.parametrize("capacity", [None, 160])
@pytest.mark.parametrize("vacation", [q.Exponential(mean=3), stats.pareto(2.5)])
def test_following_only_the_cap_changes_nothing(vacation, capacity, monkeypatch):
    arrivals = q.MMPP([[-0.01, 0.01], [0.02, -0.02]], [20, 60])
    queue = q.Queue(arrivals, q.Exponential(mean=0.01), q.Policy(120, vacation), capacity)

    def figures():
        result = q.solve(queue)
        wait, size = result.waiting_time, result.system_size
        assert size.mean() == pytest.approx(result.throughput * (wait.mean() + 0.01), rel=1e-9)
        return [wait.mean(), result.loss_probability, *size.pmf([0, 100, 150])]

    found = figures()
    monkeypatch.setattr(arrival_counts, "_LONG_SERIES", math.inf)
    assert found == pytest.approx(figures(), rel=1e-9, abs=0)


@pytest.mark.parametrize("arrivals", [BATCHES, q.Poisson(30, batch={1: 0.5, 3: 0.5})])
@pytest.mark.parametrize(
    "vacation",
    [q.Exponential(mean=0.5), stats.lognorm(1), stats.uniform(1, 2), q.Empirical([0.3, 1, 2.2])],
)
def test_accepted_arrivals_by_table_and_by_event(arrivals, vacation, monkeypatch):
    queue = q.Queue(arrivals, q.Erlang(2, mean=0.01), q.Policy(5, vacation), 150)
    found = []
    for most in (0, math.inf):
        monkeypatch.setattr(accepted_arrivals, "_MANY_EVENTS", most)
        found.append(q.solve(queue).waiting_time.lst(POINTS))
    assert 0 < abs(found[0] - found[1]).max() < 1e-10


@pytest.mark.parametrize(
    "arrivals",
    [q.Poisson(0.4), q.Poisson(0.61), q.MMPP([[-0.1, 0.1], [0.1, -0.1]], [0.2, 0.7])],
)
def test_ramaswami_below_the_top_against_censoring_every_level(arrivals, monkeypatch):
    policy = q.Policy(3, q.Exponential(mean=2), keep_alive=1)
    queue = q.Queue(arrivals, stats.pareto(2.5), policy, capacity=1200)
    found = []
    for shortest in (0, math.inf):
        monkeypatch.setattr(finite_buffer, "_LONG_SERIES", shortest)
        result = q.solve(queue)
        found.append([result.loss_probability, *result.system_size.pmf([0, 5, 600, 1190, 1200])])
    assert found[0] != found[1]
    assert found[0] == pytest.approx(found[1], rel=1e-9, abs=0)


def test_a_heavy_tail_fills_a_large_buffer_in_one_long_service():
    """Far out, the loss is the mean overflow of a single service, over the chance of idling."""
    rate, index, capacity = 0.48, 2.5, 100_000
    result = q.solve(q.Queue(q.Poisson(rate), stats.pareto(index), capacity=capacity))
    overflow = rate * (capacity / rate) ** (1 - index) / (index - 1)
    assert result.loss_probability == pytest.approx(overflow, rel=2e-3)
    unlimited = q.solve(q.Queue(q.Poisson(rate), stats.pareto(index))).waiting_time
    assert result.waiting_time.ppf(0.99) == pytest.approx(unlimited.ppf(0.99), rel=1e-4)


@pytest.mark.parametrize(
    ("rates", "law"), [([0.2, 0.7], stats.pareto(2.5)), ([100, 900], stats.lognorm(1, scale=0.3))]
)
def test_counting_by_bands_against_counting_event_by_event(rates, law, monkeypatch):
    bmap = arrival_counts.UniformizedBMAP(q.MMPP([[-0.1, 0.1], [0.1, -0.1]], rates))
    law = as_duration("service", law)
    expected = bmap.counts(law, 2000)
    monkeypatch.setattr(arrival_counts, "_MUCH_WORK", 0)
    assert 0 < abs(bmap.counts(law, 2000) / expected - 1).max() < 1e-10


@pytest.mark.parametrize(
    ("arrivals", "law"),
    [
        (q.Poisson(0.2, batch={2: 1}), stats.pareto(2.5)),  # odd counts have chance 0
        (q.MMPP([[-0.1, 0.1], [0.1, -0.1]], [0.2, 0.7]), q.Deterministic(3000)),
    ],
)
def test_bands_give_way_where_they_would_lose_small_counts(arrivals, law, monkeypatch):
    bmap = arrival_counts.UniformizedBMAP(arrivals)
    law = as_duration("service", law)
    expected = bmap.counts(law, 2000)
    monkeypatch.setattr(arrival_counts, "_MUCH_WORK", 0)
    np.testing.assert_allclose(bmap.counts(law, 2000), expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("vacation", [q.Exponential(mean=2), stats.pareto(2.5)])
def test_where_a_capacity_is_not_felt_the_two_transforms_agree(vacation, monkeypatch):
    policy = q.Policy(5, vacation, 3, q.Erlang(2, mean=0.1), keep_alive=0.05)
    queue = q.Queue(BURSTS, q.Exponential(mean=0.01), policy, capacity=3000)
    result = q.solve(queue)
    points = np.r_[POINTS[1:], result._state.removable_points]
    assert not result._state.is_felt(points)
    found = result.waiting_time.lst(points)
    monkeypatch.setattr(finite_buffer, "_LARGE", math.inf)
    assert 0 < abs(q.solve(queue).waiting_time.lst(points) - found).max() < 1e-10


def test_a_long_vacation_fills_a_large_buffer():
    """The sizes, the wait's moments and its transform each count that vacation in their own way."""
    arrivals = q.MMPP([[-0.1, 0.1], [0.1, -0.1]], [100, 900])
    policy = q.Policy(50, stats.lognorm(1, scale=0.3))
    queue = q.Queue(arrivals, q.Deterministic(0.001), policy, capacity=10_000)
    result = q.solve(queue)
    wait = result.waiting_time
    assert wait.lst(1e-5j).imag == pytest.approx(-1e-5 * wait.mean(), rel=1e-7)
    size = result.throughput * result.sojourn_time.mean()
    assert result.system_size.mean() == pytest.approx(size, rel=1e-9)


def test_an_overloaded_heavy_tail_loses_what_it_cannot_serve():
    queue = q.Queue(q.Poisson(0.9), stats.pareto(2.5), capacity=100_000)
    assert q.solve(queue).loss_probability == pytest.approx(1 - 1 / queue.load, rel=1e-9)


def test_hours_of_work_are_refused_at_once():
    arrivals = q.MMPP(1 - 32 * np.eye(32), np.linspace(0.1, 1, 32))
    queue = q.Queue(arrivals, q.Deterministic(1), q.Policy(10_000, q.Exponential(mean=5000)))
    with pytest.raises(q.ConvergenceError, match=r"10,001 arrivals in 32 phases .* use simulate"):
        q.solve(queue).waiting_time.mean()


def test_counting_on_a_dyadic_grid_is_refused_at_once_too():
    on_and_off = q.MMPP([[-0.1, 0.1], [0.1, -0.1]], [0, 900])
    queue = q.Queue(on_and_off, q.Deterministic(0.001), q.Policy(50, stats.lognorm(1)), 100_000)
    with pytest.raises(q.ConvergenceError, match=r"100,001 arrivals in 2 phases .* use simulate"):
        q.solve(queue).waiting_time.mean()


def test_a_refusal_does_not_list_every_sample():
    vacation = q.Empirical(np.arange(1, 5000) / 7)
    queue = q.Queue(BURSTS, q.Deterministic(0.001), q.Policy(5, vacation, timeout=1))
    with pytest.raises(q.ModelError, match=r"vacation=Empirical.* use simulate") as refusal:
        q.solve(queue)
    assert len(str(refusal.value)) < 400
