"""The figures by which both a search and a replay judge a policy."""

from typing import Any

from qlib.models import checks
from qlib.models.errors import ModelError


def wake_rate(result: Any) -> float:
    """Wake-ups a unit of time: the share of time not serving, over the mean idle period."""
    idle = sum(share for state, share in result.time_shares.items() if state != "busy")
    return float(idle / result.idle_period.mean())


def check_quantile(quantile: float) -> float:
    """`quantile`, if it lies strictly between 0 and 1."""
    if checks.number("quantile", quantile, positive=True) >= 1:
        raise ModelError(f"quantile={quantile} is not below 1; give 0.99 for the 99th percentile.")
    return float(quantile)
