"""Lee's formulas against his own chain, and against closed forms."""

import numpy as np
import pytest
from scipy import stats

import qlib as q
from qlib.papers import lee

MILD = q.SlottedQueue(
    {1: 0.1, 2: 0.1, 3: 0.2, 4: 0.1, 5: 0.2, 6: 0.1, 7: 0.1, 8: 0.1},
    {1: 0.3, 2: 0.3, 3: 0.2, 4: 0.2},
    {1: 0.2, 2: 0.1, 3: 0.3, 4: 0.1, 5: 0.1, 6: 0.2},
)


@pytest.mark.parametrize("seed", range(15))
def test_the_theorems_return_the_chain(seed):
    rng = np.random.default_rng(seed)

    def law(longest):
        values = rng.choice(longest, rng.integers(1, 4), replace=False) + 1
        return dict(zip(values, rng.dirichlet(np.ones(len(values))), strict=True))

    while (queue := q.SlottedQueue(law(9), law(5), law(12))).load > 0.5:
        pass
    sizes, means = lee.exact(queue, 90, 90)
    for theorem in (lee.theorem3, lee.theorem4):
        assert np.array(theorem(queue, sizes.QA, sizes.PA, means)) == pytest.approx(
            np.array(sizes), abs=1e-12
        )
    first = lee.theorem5(queue, lee.Remaining(*np.array(means)[:, :6]))
    assert np.array(first) == pytest.approx(np.array(sizes)[:, :6], abs=1e-10)
    assert lee.mean_sizes(queue, sizes, means) == pytest.approx([sizes.pi @ np.arange(90)] * 2)


def test_reference_values():
    assert lee.exact(MILD, 1, 60)[0].pi == pytest.approx([0.33158467072], rel=1e-10)
    assert lee.approximate_mean(MILD) == pytest.approx(0.7703, abs=5e-5)
    assert lee.approximation(MILD, 20).pi.min() < 0


def test_one_slot_vacations_give_the_geometric_queue():
    a, s, n = 0.2, 0.5, np.arange(30)
    queue, ratio = q.SlottedQueue(stats.geom(a), stats.geom(s), {1: 1}), a * (1 - s) / (s * (1 - a))
    truth = -np.diff(a / s * ratio**n, prepend=1)
    assert lee.approximation(queue, 30).pi == pytest.approx(truth, abs=1e-14)
    assert lee.approximate_mean(queue) == pytest.approx(a / s / (1 - ratio), rel=1e-12)


@pytest.mark.parametrize("service", [4, 5])
def test_the_approximation_is_continuous_where_a_lambda_vanishes(service):
    """With alpha = 6 and nu = 4, lambda_V is 0; so is lambda_B at size 1, or from size 2 on."""

    def sizes(stray):
        gaps = {5: 0.2 + stray, 10: 0.6 - 2 * stray, 15: 0.2 + stray}
        queue = q.SlottedQueue(gaps, stats.geom(1 / service), stats.geom(0.2))
        return lee.approximation(queue, 6).pi

    assert sizes(0) == pytest.approx((sizes(1e-4) + sizes(-1e-4)) / 2, abs=1e-7)
    assert sizes(0).sum() == pytest.approx(1, abs=1e-2)


def test_bad_input_is_refused():
    with pytest.raises(q.ModelError, match="vacation=None"):
        lee.approximate_mean(MILD.replace(vacation=None))
    with pytest.raises(q.UnstableQueueError):
        lee.approximation(MILD.replace(service={9: 1}), 5)
    with pytest.raises(q.ModelError, match="not a SlottedQueue"):
        lee.approximation(q.Queue(q.Poisson(0.5), q.Deterministic(1)), 5)
    with pytest.raises(q.ModelError, match="count"):
        lee.approximation(MILD, 0)
    with pytest.raises(q.ModelError, match="levels"):
        lee.exact(MILD, 3, "many")
    with pytest.raises(q.ConvergenceError, match="within the queue's reach"):
        lee.exact(MILD, 3, 5)
    with pytest.raises(q.ModelError, match="shorter laws"):
        lee.exact(MILD.replace(interarrival=stats.geom(0.1)), 3, 50)
