"""When a server sleeps, and what wakes it."""

from __future__ import annotations

import math
from typing import Any

from qlib.models import checks, limits
from qlib.models.base import Model
from qlib.models.durations import Duration
from qlib.models.errors import ModelError
from qlib.models.scipy_laws import as_duration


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

    Examples
    --------
    >>> Policy(threshold=5).replace(threshold=3)
    Policy(threshold=3, vacation=None, max_vacations=math.inf, setup=None)
    """

    _parameters = ("threshold", "vacation", "max_vacations", "setup")
    threshold: int
    vacation: Duration | None
    max_vacations: float
    setup: Duration | None

    def __init__(
        self,
        threshold: int = 1,
        vacation: Any = None,
        max_vacations: float = math.inf,
        setup: Any = None,
    ) -> None:
        if not (isinstance(max_vacations, float) and max_vacations == math.inf):
            max_vacations = checks.whole_number(
                "max_vacations", max_vacations, least=0, most=limits.MAX_VACATIONS
            )
        self._keep(
            threshold=checks.whole_number("threshold", threshold, most=limits.MAX_THRESHOLD),
            vacation=None if vacation is None else as_duration("vacation", vacation),
            max_vacations=max_vacations,
            setup=None if setup is None else as_duration("setup", setup),
        )
        if self.vacation is not None and max_vacations == math.inf and self.vacation.mean() == 0:
            raise ModelError(
                f"vacation={self.vacation} has length 0, so with max_vacations=inf time never "
                "moves on; give vacation=None or a finite max_vacations."
            )


ALWAYS_READY = Policy()
