"""Run a log through a policy, and compare what happens with what a model predicts."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qlib.design.measures import check_quantile, wake_rate
from qlib.models import checks
from qlib.models.base import Array
from qlib.models.errors import ModelError
from qlib.models.logs import arrival_times, service_times
from qlib.models.queues import Queue
from qlib.models.report import Report, Summary
from qlib.simulation import paths
from qlib.solvers.solve import solve

_FIGURES = ("mean_wait", "wait_quantile", "loss_probability", "wake_rate")
_SHORT_LOG = 100_000  # up to this length, a disagreement is also tested against chance


@dataclass(frozen=True, repr=False, eq=False)
class Replay(Report):
    """What `replay` found.

    Attributes
    ----------
    log, model
        Measured and predicted: mean_wait, wait_quantile, loss_probability and wake_rate.
    waiting_times, time_shares
        In the replay: each served customer's wait, and the share of time in each server state.
    agrees
        Whether the waits and the loss agree within the tolerance.
    notes
        The verdict, with the likely cause of a disagreement.
    """

    log: dict[str, float]
    model: dict[str, float]
    waiting_times: Array
    time_shares: dict[str, float]
    agrees: bool
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        rows = [(name, f"{self.log[name]:.3g}", f"{self.model[name]:.3g}") for name in self.log]
        return Summary(rows, ("Figure", "Replay", "Model"), self.notes)


def replay(
    queue: Queue,
    times: ArrayLike,
    service: ArrayLike | None = None,
    *,
    quantile: float = 0.99,
    tolerance: float = 0.25,
    seed: int = 0,
) -> Replay:
    """Feed a log to the server of `queue`, and warn if `solve(queue)` predicts otherwise.

    To find the cause of a disagreement, the log is made more like the model a step at a time:
    its service times are shuffled, then drawn from the model, and then its arrivals are scaled
    to the model's rate. What remains is their pattern. The largest step is blamed.

    Parameters
    ----------
    queue
        The model. Its policy and capacity also govern the replay, which starts empty.
    times, service
        Arrival times in order, and each one's service time; by default drawn from the model.
    quantile
        The quantile of the wait to compare, beside the mean.
    tolerance
        Two figures agree if the larger is at most 1 + `tolerance` times the smaller.
    seed
        Fixes the vacations, setups and whatever else is drawn.

    Examples
    --------
    >>> import qlib as q
    >>> times = np.random.default_rng(1).exponential(2.0, 50_000).cumsum()
    >>> q.replay(q.Queue(q.Poisson(0.5), q.Deterministic(1.0)), times).agrees
    True
    """
    if not isinstance(queue, Queue):
        raise ModelError(f"queue={checks.shown(queue)} cannot replay a log; give a Queue.")
    times, quantile = arrival_times(times), check_quantile(quantile)
    limit = np.log1p(checks.number("tolerance", tolerance, positive=True))
    seed = checks.whole_number("seed", seed, least=0)
    work: Any = queue.service if service is None else service_times(service, times)
    result = solve(queue)
    wait = result.waiting_time
    predicted = (wait.mean(), wait.ppf(quantile), result.loss_probability, wake_rate(result))
    model = dict(zip(_FIGURES, map(float, predicted), strict=True))

    def run(times: Array, work: Any) -> paths.Path:
        return paths.replay(times, work, queue.policy, queue.capacity, seed)

    def excess(figures: dict[str, float]) -> Array:
        # A wait far shorter than a service, or the loss of a few customers, is as good as none.
        floors = [0.01 * queue.service.mean()] * 2 + [20 / len(times)]
        levels = np.log(np.maximum([list(figures.values())[:3], predicted[:3]], floors))
        # No log has an infinite mean, so a heavy tail is judged by the other figures.
        levels[:, np.isinf(levels[1])] = 0.0
        return levels[0] - levels[1]

    path = run(times, work)
    if not len(path.waiting_times):
        raise ModelError(f"times has {len(times)} arrivals, too few to wake the server.")
    log = _measure(path, quantile)
    worst = int(np.abs(excess(log)).argmax())
    name, gap = _FIGURES[worst], excess(log)[worst]
    agrees = bool(abs(gap) <= limit)
    notes = [f"The model and the replay agree within {tolerance:.0%}."]
    if not agrees:
        rate, modelled = (len(times) - 1) / times[-1], queue.arrivals.mean_rate
        shuffled = work if service is None else np.random.default_rng(seed).permutation(work)
        steps = [
            (times, shuffled),
            (times, queue.service),
            (times * rate / modelled, queue.service),
        ]
        ladder = [log, *(_measure(run(*step), quantile) for step in steps), model]
        step = int(np.argmin(np.sign(gap) * np.diff([excess(rung)[worst] for rung in ladder])))
        pattern = "have bursts or drifts that the model lacks" if gap > 0 else "are too regular"
        cause = [
            "service times depend on each other or on the arrivals. Shuffling them",
            "the model's service law does not match the log. Drawing from it",
            f"the arrival rate is {rate:.4g} in the log and {modelled:.4g} in the model. Rescaling",
            f"the log's arrivals {pattern}. Using the model's arrivals",
        ][step]
        notes = [
            f"The model is too {'hopeful' if gap > 0 else 'gloomy'}: it puts {name} at "
            f"{model[name]:.3g}, and the replay at {log[name]:.3g}.",
            f"Likely cause: {cause} takes the figure from {ladder[step][name]:.3g} "
            f"to {ladder[step + 1][name]:.3g}.",
        ]
        if len(times) <= _SHORT_LOG:
            own = (paths.sample_path(queue, len(times), seed + k) for k in range(1, 20))
            if any(abs(excess(_measure(other, quantile))[worst]) >= abs(gap) for other in own):
                notes.append("It may be chance: the model's own logs of this length vary as much.")
        warnings.warn(" ".join(notes), stacklevel=2)
    if np.isinf(model["mean_wait"]):
        notes.append("Not compared: mean_wait, which a heavy tail makes infinite in the model.")
    if path.stranded:
        notes.append(f"Not counted: {path.stranded} still waiting for the threshold at the end.")
    return Replay(log, model, path.waiting_times, path.time_shares, agrees, tuple(notes))


def _measure(path: paths.Path, quantile: float) -> dict[str, float]:
    waits = path.waiting_times if len(path.waiting_times) else np.zeros(1)
    wakes = len(path.busy_periods) / path.duration
    figures = (waits.mean(), np.quantile(waits, quantile), 1 - path.accepted.mean(), wakes)
    return dict(zip(_FIGURES, map(float, figures), strict=True))
