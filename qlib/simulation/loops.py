"""The compiled inner loops. Importing this module imports numba.

The loops draw no random numbers and return only a count, so Python regains control (and
hears Ctrl-C) every millisecond or so. They share one file because numba's cache notices a
change only in the file of the function it compiled.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

BUSY, VACATION, DORMANT, SETUP = range(4)
WAIT, SOJOURN, BUSY_PERIOD, IDLE_PERIOD = range(4)
AT_RANDOM, AT_ARRIVALS, AT_DEPARTURES = range(3)
ARRIVALS, SERVICES, VACATIONS, SETUPS, NOISE = range(5)


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code if there is anywhere to write it."""
    try:
        return numba.njit(cache=True, error_model="numpy")(function)
    except RuntimeError:  # a read-only install, and no writable home directory either
        return numba.njit(error_model="numpy")(function)


@compiled
def advance(
    state: Any,
    draws: Any,
    used: Any,
    line: Any,
    sizes: Any,
    times: Any,
    counts: Any,
    shares: Any,
    trend: Any,
    log: Any,
    steps: int,
) -> int:
    """Carry out at most `steps` events and return how many. At a tie the arrival goes first.

    `Simulator` describes the arrays. Events are ordered by two countdowns, not by a clock, so
    that rounding does not grow with the length of the run.
    """
    s = state[0]
    gaps, batches, services, vacations, setups, noise = draws
    gap, left, spell, size, mode = s.gap, s.left, s.spell, s.size, s.mode
    clock, head, done = 0.0, 0, 0
    while done < steps:
        arrival = gap <= left
        batch = fit = 0
        if arrival:
            batch = int(batches[used[ARRIVALS]])
            fit = min(batch, s.capacity - size)
            if s.offered >= s.target or size + fit >= sizes.shape[1]:
                break
            if used[SERVICES] + fit > len(services):
                break
        if gap == np.inf and mode != BUSY and mode != SETUP and size < s.threshold:
            break  # a log has run out, and nothing will wake the server again

        step = min(gap, left)
        gap, left, clock, spell = gap - step, left - step, clock + step, spell + step
        sizes[AT_RANDOM, size] += step
        shares[mode] += step
        if len(log):
            log[done, 0], log[done, 1], log[done, 2] = step, size, mode
            log[done, 3] = fit if arrival else -1
        done += 1

        if arrival:
            sizes[AT_ARRIVALS, size] += batch
            part = int(s.offered * s.parts_per_customer)
            trend[0, part] += batch
            trend[1, part] += batch * size
            s.offered += batch
            s.lost += batch - fit
            if mode != BUSY and size < s.threshold and (size == 0 or size + fit >= s.threshold):
                # Restart the clock, so that short waits keep their digits after a long lull.
                for place in range(head, head + size):
                    line[0, place] -= clock
                clock = 0.0
            for k in range(fit):
                line[0, head + size + k] = clock
                line[1, head + size + k] = services[used[SERVICES] + k]
            size += fit
            used[SERVICES] = min(used[SERVICES] + batch, len(services))
            gap = gaps[used[ARRIVALS]]
            used[ARRIVALS] += 1
            if mode == DORMANT and size >= s.threshold:
                left = 0.0
            continue

        if mode == BUSY:
            head, size = head + 1, size - 1
            sizes[AT_DEPARTURES, size] += 1
            if size == 0:
                times[BUSY_PERIOD, counts[BUSY_PERIOD]] = spell
                counts[BUSY_PERIOD] += 1
                mode, spell, head, s.taken = VACATION, 0.0, 0, 0.0
        elif mode == SETUP:
            times[IDLE_PERIOD, counts[IDLE_PERIOD]] = spell
            counts[IDLE_PERIOD] += 1
            mode, spell = BUSY, 0.0

        if mode == BUSY:
            wait, left = clock - line[0, head], line[1, head]
            times[WAIT, counts[WAIT]] = wait
            times[SOJOURN, counts[WAIT]] = wait + left
            counts[WAIT] += 1
        elif size >= s.threshold:
            mode, left = SETUP, setups[used[SETUPS]]
            used[SETUPS] += 1
        elif s.taken >= s.max_vacations:
            mode, left = DORMANT, np.inf
        elif gap > s.far and s.max_vacations - s.taken > s.far / s.vacation_mean:
            # So many vacations fit before the next arrival that their sum is normal. Leap at
            # most half way, so that those which decide a wait are still drawn one by one.
            many = np.floor(min(gap / s.vacation_mean, s.max_vacations - s.taken) / 2)
            spread = np.sqrt(many) * s.vacation_std * noise[used[NOISE]]
            left = max(many * s.vacation_mean + spread, 0.0)
            used[NOISE] += 1
            s.taken += many
        else:
            left = vacations[used[VACATIONS]]
            used[VACATIONS] += 1
            s.taken += 1

    for place in range(size):
        line[0, place] = line[0, head + place] - clock
        line[1, place] = line[1, head + place]
    s.gap, s.left, s.spell, s.size, s.mode = gap, left, spell, size, mode
    counts[SOJOURN] = counts[WAIT]
    return done


@compiled
def walk(cumulative: Any, targets: Any, phase: int, uniforms: Any, moves: Any) -> int:
    """Fill `moves` with the next moves of a Markov chain, and return the phase it ends in."""
    for k in range(len(moves)):
        moves[k] = np.searchsorted(cumulative[phase], uniforms[k], side="right")
        phase = targets[moves[k]]
    return phase


@compiled
def classify(
    values: Any, keys: Any, guide: Any, below: Any, above: Any, weights: Any, sums: Any
) -> None:
    """Count each value in cell 2i + 1 if it is at point i, or in cell 2i if just short of it."""
    for k in range(len(values)):
        value = values[k]
        key = min(max(keys[k], 0), len(guide) - 2)
        first, last = guide[key], guide[key + 1]
        while last - first > 1:
            middle = (first + last) // 2
            first, last = (middle, last) if value > above[middle] else (first, middle)
        first += value > above[first]
        cell = 2 * first + (value >= below[first])
        weights[cell] += 1
        sums[cell] += value
