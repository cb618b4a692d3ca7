"""Service processes: what the builders mean, what is accepted, and what is refused."""

import math
import pickle
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import qlib as q
from qlib import msp

M, E2 = q.Exponential(mean=1), q.Erlang(2, mean=1)
SETUP = {
    "S": [[-2, 2], [0, -3]],
    "T": [[0, 0], [0, 3]],
    "U": [[1, 0], [0, 1]],
    "S_empty": [[0]],
    "T_empty": [[0], [3]],
    "U_empty": [[1, 0]],
}
BUILDERS = {
    msp.multiple_vacations: {"service": E2, "vacation": M},
    msp.setup: {"service": E2, "setup": M},
    msp.n_policy: {"service": E2, "threshold": 3},
    msp.bernoulli_vacation: {"service": E2, "vacation": M, "probability": 0.5},
    msp.on_off: {"service": E2, "on": M, "off": M},
    msp.working_vacation: {"service": E2, "vacation": M, "speed": 0.5, "resume": False},
    msp.exceptional_service: {"service": E2, "first": [M]},
}


def test_six_matrices_in_order_make_the_same_server_as_a_builder():
    built = msp.setup(q.Exponential(rate=3), q.Exponential(rate=2))
    assert q.MSP(*SETUP.values(), serving=[1]) == built


@pytest.mark.parametrize("builder", BUILDERS)
def test_models_are_immutable_picklable_and_print_as_their_call(builder):
    queue = q.MSPQueue(q.Poisson(0.1), builder(**BUILDERS[builder]))
    assert pickle.loads(pickle.dumps(queue)) == queue == eval(repr(queue), vars(q))
    with pytest.raises(AttributeError, match="immutable"):
        queue.service.S = None
    with pytest.raises(ValueError, match="read-only"):
        queue.service.U_empty[0, 0] = 0.5


def test_later_edits_to_an_array_change_nothing():
    arrays = {name: np.array(value, dtype=float) for name, value in SETUP.items()}
    server = q.MSP(**arrays)
    for array in arrays.values():
        array += 1
    assert server == q.MSP(**SETUP)


def test_ordinary_input_is_accepted():
    assert msp.n_policy(M, 5.0) == msp.n_policy(M, np.int64(5)) == msp.n_policy(M, 5)
    assert msp.exceptional_service(M, (E2,)) == msp.exceptional_service(M, [E2])
    assert msp.working_vacation(M, M, np.float32(2), np.True_) == msp.working_vacation(M, M, 2)
    assert q.MSP(**SETUP, serving=(1, 1)) == q.MSP(**SETUP, serving=np.array([1.0]))
    assert q.MSPQueue(q.Poisson(0.5, batch={1: 1}), msp.setup(M, M)).load == 0.5
    assert q.MSPQueue(q.BMAP([[[-0.5]], [[0.5]], [[0]]]), msp.setup(M, M)).load == 0.5


def test_matrices_typed_to_six_decimals_are_repaired():
    third, thirds = 0.333333, [[0.333333] * 3] * 3
    server = q.MSP(
        -np.eye(3), thirds, thirds, [[-third, 0.333334], [0, 0]], [[0.5] * 2] * 3, thirds[:2]
    )
    for sums in (server.S + server.T).sum(1), server.S_empty.sum(1), server.U.sum(1) - 1:
        assert_allclose(sums, 0, atol=1e-15)
    assert_allclose(server.T_empty.sum(1), server.T.sum(1), rtol=1e-15)
    size = q.solve(q.MSPQueue(q.Poisson(0.5), server)).system_size
    assert_allclose(size.mean(), 1, rtol=1e-5)


@pytest.mark.parametrize("name", SETUP)
@pytest.mark.parametrize("bad", [math.nan, math.inf, -7, 7, "1", None, 1j])
def test_a_bad_entry_is_named(name, bad):
    matrix = [list(row) for row in SETUP[name]]
    matrix[0][-1] = bad
    with pytest.raises(q.ModelError, match=rf"\b{name}\b"):
        q.MSP(**SETUP | {name: matrix})


@pytest.mark.parametrize("name", SETUP)
@pytest.mark.parametrize("bad", [None, 1, "S", [], [1, 0], [[1, 0], [1]], np.ones((2, 3))])
def test_a_bad_shape_is_named(name, bad):
    with pytest.raises(q.ModelError, match=f"^{name}[= ]"):
        q.MSP(**SETUP | {name: bad})


@pytest.mark.parametrize("bad", [[0], [1, 2], [-1, 1], [0.5, 1], [False, True], [], 1, "1"])
def test_bad_serving_phases(bad):
    with pytest.raises(q.ModelError, match=r"^serving="):
        q.MSP(**SETUP, serving=bad)


def test_a_rate_of_emptying_needs_a_rate_of_service_however_small_the_unit():
    with pytest.raises(q.ModelError, match="Row 0 of T_empty"):
        q.MSP(**SETUP | {"T_empty": [[1e-9], [3]]})


@pytest.mark.parametrize("law", [q.Deterministic(1), q.Empirical([1, 2]), stats.lognorm(1), 1.0])
@pytest.mark.parametrize("builder", BUILDERS)
def test_a_duration_that_is_not_phase_type_is_told_what_to_use(builder, law):
    for name, good in BUILDERS[builder].items():
        if isinstance(good, q.PhaseType | list):
            with pytest.raises(q.ModelError, match=f"^{name}.*not .*phase-type.*Erlang.*Queue"):
                builder(**BUILDERS[builder] | {name: [law] if name == "first" else law})


@pytest.mark.parametrize(
    ("builder", "name", "others"),
    [
        (msp.n_policy, "threshold", [0, 2.5, True]),
        (msp.bernoulli_vacation, "probability", [1.01]),
        (msp.working_vacation, "speed", [True]),
        (msp.working_vacation, "resume", [0]),
        (msp.exceptional_service, "first", [M]),
    ],
)
def test_bad_numbers(builder, name, others):
    for bad in [math.nan, math.inf, -1, "1", None, *others]:
        with pytest.raises(q.ModelError, match=f"^{name}="):
            builder(**BUILDERS[builder] | {name: bad})


def test_bad_queues():
    server = msp.setup(M, M)
    with pytest.raises(q.ModelError, match=r"^arrivals=.*batches.*Queue"):
        q.MSPQueue(q.Poisson(0.1, batch={2: 1}), server)
    with pytest.raises(q.ModelError, match=r"^arrivals=0\.5"):
        q.MSPQueue(0.5, server)
    with pytest.raises(q.ModelError, match=r"^service=.*not a service process"):
        q.MSPQueue(q.Poisson(0.5), M)


def test_sizes_past_the_limit_are_refused_before_they_are_allocated():
    long, server = q.Erlang(100, 1), msp.n_policy(M, 100)
    arrivals, huge = (
        q.MAP(-np.eye(64), np.full((64, 64), 1 / 64)),
        np.broadcast_to(0.0, [10**5] * 2),
    )
    tracemalloc.start()
    try:
        for make in [
            lambda: msp.n_policy(M, 10**12),
            lambda: msp.on_off(long, long, long),
            lambda: msp.working_vacation(long, long, 0.5),
            lambda: msp.exceptional_service(M, [long] * 100),
            lambda: q.MSP(*[huge] * 6),
            lambda: q.MSPQueue(arrivals, server),
        ]:
            with pytest.raises(q.ModelError, match="at most 2,500"):
                make()
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("server", "work"),
    [
        (msp.multiple_vacations(E2, q.Erlang(2, 50)), 1),
        (msp.n_policy(E2, 7), 1),
        (msp.working_vacation(E2, M, speed=5), 1),
        (msp.exceptional_service(E2, [q.Exponential(mean=9)]), 1),
        (msp.bernoulli_vacation(E2, q.Erlang(3, 2), 0.25), 1.5),
        (msp.on_off(E2, on=q.Erlang(2, 4), off=M), 1.25),
        (msp.setup(q.PhaseType([1, 0], [[-1, 0], [0, -0.01]]), M), 1),  # a phase never entered
    ],
)
def test_stability_comes_from_the_drift(server, work):
    assert_allclose(q.MSPQueue(q.Poisson(0.5), server).load, 0.5 * work, rtol=1e-14)
    assert q.solve(q.MSPQueue(q.Poisson(0.9999 / work), server)).system_size.mean() > 1000
    with pytest.raises(q.UnstableQueueError, match="load is 1,"):
        q.solve(q.MSPQueue(q.Poisson(1 / work), server))
    with pytest.raises(q.UnstableQueueError, match=f"load is 1.2,.*gap of {0.2 / work:.6g} "):
        q.solve(q.MSPQueue(q.Poisson(1.2 / work), server))


def test_drift_counts_the_moves_made_at_arrivals():
    """Each arrival sends the service back to the first of two stages with rate 1."""
    S, T, U = [[-1, 1], [0, -1]], [[0, 0], [1, 0]], [[1, 0], [1, 0]]
    server = q.MSP(S, T, U, [[0]], [[0], [1]], [[1, 0]])
    assert_allclose(q.MSPQueue(q.Poisson(0.3), server).load, 0.3 * 2.3, rtol=1e-14)


def test_a_server_that_can_stay_slow_or_stop_is_judged_by_that():
    T, half = np.diag([2.0, 0.5]), [[0.5, 0.5]]
    server = q.MSP(-T, T, np.eye(2), [[0]], [[2], [0.5]], half)
    assert q.MSPQueue(q.Poisson(1), server).load == 2
    assert q.MSPQueue(q.Poisson(1), server.replace(U_empty=[[1, 0]])).load == 0.5
    T = np.diag([2.0, 0])
    with pytest.raises(q.UnstableQueueError, match="load is inf"):
        q.solve(q.MSPQueue(q.Poisson(1), q.MSP(-T, T, np.eye(2), [[0]], [[2], [0]], half)))


def test_a_long_run_that_depends_on_the_start_is_refused():
    T, same = np.diag([2.0, 3.0]), np.eye(2)
    with pytest.raises(q.ModelError, match="closed classes"):
        q.solve(q.MSPQueue(q.Poisson(1), q.MSP(-T, T, same, 0 * same, T, same)))
