"""A progress bar for the loops that turn out to be long."""

import time
from collections.abc import Iterable, Iterator, Sized
from contextlib import suppress
from typing import TypeVar

Step = TypeVar("Step")

# Processor time, so that a busy machine does not make a short job print.
QUIET_SECONDS = 3.0


def progress(steps: Iterable[Step], task: str, shown: bool = True) -> Iterator[Step]:
    """Yield `steps`, under a bar on standard error once they have taken `QUIET_SECONDS`.

    The bar gives a percentage if `steps` has a length, so a loop that usually ends early passes an
    iterator. The bar is wiped when the loop ends or is interrupted. A short loop never imports
    tqdm, and without tqdm there is simply no bar.
    """
    due = time.process_time() + QUIET_SECONDS
    total = len(steps) if isinstance(steps, Sized) else None
    rest = iter(steps)
    for done, step in enumerate(rest, 1):
        yield step
        if shown and done != total and time.process_time() >= due:
            with suppress(ImportError):
                from tqdm import tqdm

                rest = tqdm(rest, task, total, leave=False, initial=done)
            break
    yield from rest
