"""Replay stays quiet when a model is right, and finds the fault that was planted."""

import numpy as np
import pytest
from scipy import stats

import qlib as q

RNG = np.random.default_rng(3)
GAPS, WORK = RNG.exponential(2, 30_000), RNG.exponential(1, 30_000)
TIMES = GAPS.cumsum()
QUEUE = q.Queue(q.Poisson(0.5), q.Exponential(mean=1), q.Policy(2, setup=q.Deterministic(0.5)))


def test_waits_follow_lindleys_recursion():
    waits = [0.0]
    for gap, work in zip(GAPS[1:], WORK, strict=False):
        waits.append(max(0, waits[-1] + work - gap))
    check = q.replay(QUEUE.replace(policy=q.Policy()), TIMES, WORK)
    np.testing.assert_allclose(check.waiting_times, waits, atol=1e-8)
    assert check.log["wait_quantile"] == pytest.approx(np.quantile(waits, 0.99))
    assert check.model["wait_quantile"] == pytest.approx(2 * np.log(50))


@pytest.mark.parametrize("service", [WORK, None])
@pytest.mark.parametrize("capacity", [None, 3, 40])
def test_a_true_model_agrees(service, capacity):
    check = q.replay(QUEUE.replace(capacity=capacity), TIMES, service)
    assert check.agrees and "agree within 25%" in check._repr_html_()
    assert check.log == pytest.approx(check.model, rel=0.1, abs=1e-6)


def test_an_infinite_mean_wait_is_not_compared():
    queue = QUEUE.replace(service=stats.pareto(1.9, scale=0.2))
    assert "Not compared: mean_wait" in repr(q.replay(queue, TIMES, quantile=0.9))
    with pytest.warns(UserWarning, match="hopeful.*wait_quantile.*service law"):
        q.replay(queue, TIMES, 1.5 * WORK, quantile=0.9)


def in_runs(values):
    return np.sort(values.reshape(-1, 100), axis=1).ravel()


@pytest.mark.parametrize(
    ("times", "service", "message"),
    [
        (TIMES, in_runs(WORK), "hopeful.*depend on each other"),
        (TIMES, 1.5 * WORK, "hopeful.*service law"),
        (TIMES / 1.7, WORK, "hopeful.*arrival rate"),
        (in_runs(GAPS).cumsum(), WORK, "hopeful.*bursts"),
        (2.0 * np.arange(len(WORK)), WORK, "gloomy.*regular"),
    ],
)
def test_the_planted_cause_is_named(times, service, message):
    with pytest.warns(UserWarning, match=message):
        check = q.replay(QUEUE, times, service)
    assert not check.agrees and "Likely cause" in repr(check) and "chance" not in repr(check)


def test_a_short_log_may_disagree_by_chance():
    with pytest.warns(UserWarning, match="chance"):
        check = q.replay(QUEUE, TIMES[:60], WORK[:60], tolerance=0.01)
    assert not check.agrees


def test_customers_left_waiting_are_reported():
    check = q.replay(QUEUE, [0, 1, 50], [1, 1, 1], tolerance=100)
    assert list(check.waiting_times) == [1.5, 1.5] and "1 still waiting" in repr(check)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"service": [1, 2]}, "service"),
        ({"times": GAPS}, "cumsum"),
        ({"quantile": 1}, "quantile"),
        ({"queue": None}, "queue"),
        ({"queue": QUEUE.replace(policy=q.Policy(5)), "times": [1, 2]}, "too few"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(q.ModelError, match=message):
        q.replay(**({"queue": QUEUE, "times": TIMES} | options))
