"""Search thresholds and numbers of vacations for the cheapest policy."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from numbers import Real

from qlib.design.measures import check_quantile, wake_rate
from qlib.design.sweeps import Row, axis, sweep
from qlib.models import checks
from qlib.models.base import Model
from qlib.models.errors import ModelError
from qlib.models.policy import Policy
from qlib.models.queues import Queue
from qlib.models.report import Report, Summary
from qlib.solvers.solve import solve

_TIE = 1e-10  # figures this close, relatively, differ only by rounding


class Costs(Model):
    """The prices that make up a queue's cost for each unit of time.

    Parameters
    ----------
    holding
        For each customer present, for each unit of time.
    waking, loss
        For each wake-up, and for each customer turned away.
    busy, vacation, dormant, setup
        For each unit of time in that state, such as the power drawn. Negative is a reward.

    Examples
    --------
    >>> Costs(holding=1, waking=50).replace(waking=20).waking
    20.0
    """

    _parameters = ("holding", "waking", "loss", "busy", "vacation", "dormant", "setup")
    holding: float
    waking: float
    loss: float

    def __init__(
        self,
        *,
        holding: float = 0.0,
        waking: float = 0.0,
        loss: float = 0.0,
        busy: float = 0.0,
        vacation: float = 0.0,
        dormant: float = 0.0,
        setup: float = 0.0,
    ) -> None:
        prices = (holding, waking, loss, busy, vacation, dormant, setup)
        for name, price in zip(self._parameters, prices, strict=True):
            reward = name in self._parameters[3:] and isinstance(price, Real) and price < 0
            self._keep(
                **{name: -checks.number(name, -price) if reward else checks.number(name, price)}
            )


@dataclass(frozen=True, repr=False)
class Search(Report):
    """What `best_policy` found.

    Attributes
    ----------
    policy, best
        The winning `Policy` and its row; None if nothing is feasible.
    candidates
        A row for each policy: threshold, max_vacations, cost, running_cost (the cost without
        holding), delay, mean_size, wake_rate, loss_probability, feasible and error.
    frontier
        The rows, feasible or not, that none beats on both running cost and delay, by delay.
    on_edge
        Whether the winner is at an end of a range that could be widened.
    notes
        What to know before using the winner.
    """

    policy: Policy | None
    best: Row | None
    candidates: list[Row]
    frontier: list[Row]
    on_edge: bool
    notes: tuple[str, ...]

    def _summary(self) -> Summary:
        figures = list((self.best or {}).items())[:-2]
        title = ["Best policy", f"of {len(self.candidates)} tried"]
        return Summary([(name, f"{value:.5g}") for name, value in figures], title, self.notes)


def best_policy(
    queue: Queue,
    costs: Costs,
    *,
    thresholds: Iterable[int] | None = None,
    max_vacations: Iterable[float] | None = None,
    quantile: float | None = None,
    max_delay: float | None = None,
    max_loss: float | None = None,
    executor: Executor | None = None,
    progress: bool = False,
) -> Search:
    """Solve `queue` under every policy in a range, and pick the cheapest within the limits.

    Parameters
    ----------
    queue, costs
        The system, whose vacation and setup durations are kept, and the prices.
    thresholds, max_vacations
        The values to try. By default 1 to 20, or to the capacity; and the queue's own number.
    quantile
        A policy's delay is this quantile of the wait, such as 0.99; by default the mean wait.
    max_delay, max_loss
        Limits on that delay and on the loss probability.
    executor, progress
        As for `sweep`.

    Returns
    -------
    Search
        The winner, every candidate and the frontier. A tie goes to the smaller threshold,
        and then to fewer vacations.

    Examples
    --------
    For M/G/1 the best threshold is next to sqrt(2 rate (1 - load) waking / holding), here 5.

    >>> import qlib as q
    >>> queue = q.Queue(q.Poisson(0.5), q.Deterministic(1.0))
    >>> q.best_policy(queue, q.Costs(holding=1, waking=50)).policy.threshold
    5
    """
    if not isinstance(queue, Queue):
        raise ModelError(f"queue={checks.shown(queue)} has no policy to choose; give a Queue.")
    if not isinstance(costs, Costs):
        raise ModelError(f"costs={checks.shown(costs)} is not allowed; give Costs(...).")
    queue.require_stable()
    quantile = None if quantile is None else check_quantile(quantile)
    if max_loss is not None and checks.number("max_loss", max_loss) > 1:
        raise ModelError(f"max_loss={max_loss} is above 1; give a probability.")
    limits = {
        "delay": math.inf if max_delay is None else checks.number("max_delay", max_delay),
        "loss_probability": math.inf if max_loss is None else max_loss,
    }
    grid = _grid(queue, thresholds, max_vacations)
    evaluate = partial(_evaluate, queue, costs, quantile)
    rows = sweep(evaluate, grid, executor=executor, progress=progress)
    solved = [row for row in rows if row["error"] is None]
    if not solved:
        raise ModelError(f"No policy could be solved. {rows[0]['error']}")
    for row in rows:
        error = row.pop("error")
        within = error is None and all(row[name] <= most for name, most in limits.items())
        row.update(feasible=within, error=error)

    notes = []
    if failed := [row["error"] for row in rows if row["error"] is not None]:
        notes.append(f"{len(failed)} policies could not be solved. The first: {failed[0]}")
    feasible = [row for row in rows if row["feasible"]]
    if not feasible:
        delay, loss = (min(row[name] for row in solved) for name in limits)
        notes.append(
            f"Nothing is feasible: the least delay is {delay:.4g} and the least loss {loss:.4g}. "
            "Relax the limits or widen the ranges."
        )
        return Search(None, None, rows, _frontier(solved), False, tuple(notes))
    least = min(row["cost"] for row in feasible)
    if least == math.inf:
        raise ModelError(
            "Every cost is infinite, as the mean size is; give holding=0 or a capacity."
        )
    best = next(row for row in feasible if not _below(least, row["cost"]))
    ends = {"threshold": (1, queue.capacity), "max_vacations": (0, math.inf)}
    edges = [
        f"The winner lies on the edge of the range, at {name}={best[name]}: widen the range."
        for name, values in grid.items()
        if len(values) > 1
        and any(best[name] == values[side] != ends[name][side] for side in (0, -1))
    ]
    policy = queue.policy.replace(**{name: best[name] for name in grid})
    return Search(policy, best, rows, _frontier(solved), bool(edges), (*notes, *edges))


def _grid(
    queue: Queue, thresholds: Iterable[int] | None, max_vacations: Iterable[float] | None
) -> dict[str, list[float]]:
    """The values to try, each checked as the models check them, sorted and without repeats."""
    policy = queue.policy
    if thresholds is None:
        thresholds = range(1, min(20, queue.capacity or 20) + 1)
    if max_vacations is None:
        max_vacations = [policy.max_vacations]
    elif policy.vacation is None:
        raise ModelError("max_vacations has no effect; give the queue a Policy(vacation=...).")
    levels = {policy.replace(threshold=n).threshold for n in axis("thresholds", thresholds)}
    queue.replace(policy=policy.replace(threshold=max(levels)))
    counts = axis("max_vacations", max_vacations)
    return {
        "threshold": sorted(levels),
        "max_vacations": sorted({policy.replace(max_vacations=j).max_vacations for j in counts}),
    }


def _evaluate(queue: Queue, costs: Costs, quantile: float | None, **changes: float) -> Row:
    result = solve(queue.replace(policy=queue.policy.replace(**changes)))
    shares, wait = result.time_shares, result.waiting_time
    size, loss = result.system_size.mean(), result.loss_probability
    wakes = wake_rate(result)
    running = costs.waking * wakes + costs.loss * loss * queue.arrivals.mean_rate
    running += sum(getattr(costs, state) * share for state, share in shares.items())
    return {
        "cost": float(running + (costs.holding and costs.holding * size)),  # size may be inf
        "running_cost": float(running),
        "delay": float(wait.mean() if quantile is None else wait.ppf(quantile)),
        "mean_size": float(size),
        "wake_rate": wakes,
        "loss_probability": float(loss),
    }


def _below(a: float, b: float) -> bool:
    return a < b and not math.isclose(a, b, rel_tol=_TIE)


def _frontier(rows: list[Row]) -> list[Row]:
    frontier: list[Row] = []
    for row in sorted(rows, key=lambda row: float(f"{row['delay']:.9e}")):
        if not frontier or _below(row["running_cost"], frontier[-1]["running_cost"]):
            if frontier and not _below(frontier[-1]["delay"], row["delay"]):
                frontier.pop()
            frontier.append(row)
    return frontier
