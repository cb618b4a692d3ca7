"""When a server sleeps, and what wakes it."""

import math
from typing import Any

from qlib.models import checks, limits, time_types
from qlib.models.base import Model
from qlib.models.durations import Duration
from qlib.models.errors import ModelError
from qlib.models.scipy_laws import as_duration

# What the server may be doing. A policy without a keep-alive has only the first four.
STATES = ("busy", "vacation", "dormant", "setup", "keep_alive")


class Policy(Model):
    """What the server does once the system is empty.

    Parameters
    ----------
    threshold
        The server wakes when it finds this many customers.
    vacation
        The length of a vacation. The server counts the queue only as each one ends.
    max_vacations
        After this many it lies dormant, and wakes at the arrival that reaches the threshold.
    setup
        The time from waking to the first service.
    keep_alive
        How long the server stays ready after the system empties: a number or a duration. An
        arrival in that time is served at once, with no threshold and no setup. Vacations or
        dormancy begin only if it runs out, which with `math.inf` it never does.
    timeout
        A number. Its clock starts at the first arrival that finds the server on vacation or
        dormant. When it runs out, a dormant server wakes however few are waiting, and one on
        vacation wakes as that vacation ends.

    Examples
    --------
    >>> Policy(threshold=5).replace(threshold=3)
    Policy(threshold=3, vacation=None, max_vacations=math.inf, setup=None)
    >>> Policy(threshold=5, timeout=2).timeout
    2.0
    """

    threshold: int
    vacation: Duration | None
    max_vacations: float
    setup: Duration | None
    # The defaults serve policies that were pickled before there were timers.
    keep_alive: Duration | float | None = None
    timeout: float | None = None

    def __init__(
        self,
        threshold: int = 1,
        vacation: Any = None,
        max_vacations: float = math.inf,
        setup: Any = None,
        keep_alive: Any = None,
        timeout: Any = None,
    ) -> None:
        if checks.is_infinite(max_vacations):
            max_vacations = math.inf
        else:
            max_vacations = checks.whole_number(
                "max_vacations", max_vacations, least=0, most=limits.MAX_VACATIONS
            )
        self._keep(
            threshold=checks.whole_number("threshold", threshold, most=limits.MAX_THRESHOLD),
            vacation=None if vacation is None else as_duration("vacation", vacation),
            max_vacations=max_vacations,
            setup=None if setup is None else as_duration("setup", setup),
            keep_alive=_timer("keep_alive", keep_alive),
            timeout=_timer("timeout", timeout),
        )
        if self.vacation is not None and max_vacations == math.inf and self.vacation.mean() == 0:
            raise ModelError(
                f"vacation={checks.shown(self.vacation)} has length 0, so with max_vacations=inf "
                "time never moves on; give vacation=None or a finite max_vacations."
            )

    @property
    def states(self) -> tuple[str, ...]:
        """The keys of `time_shares` under this policy."""
        return STATES[:-1] if self.keep_alive is None else STATES

    def _arguments(self) -> dict[str, Any]:
        arguments = super()._arguments()
        if self.keep_alive is self.timeout is None:  # a policy with no timer prints none
            del arguments["keep_alive"], arguments["timeout"]
        return arguments


def _timer(name: str, value: Any) -> Any:
    """A timer as a float, which may be 0 or inf. A keep-alive may also be a duration."""
    if value is None:
        return None
    if name == "keep_alive" and (isinstance(value, Duration) or hasattr(value, "support")):
        return as_duration(name, value)
    return math.inf if checks.is_infinite(value) else time_types.length(name, value)


ALWAYS_READY = Policy()
