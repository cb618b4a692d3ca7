"""The compiled inner loops. Importing this module imports numba.

The loops draw no random numbers and return only counts, so Python regains control (and
hears Ctrl-C) every millisecond or so. They share one file because numba's cache notices a
change only in the file of the function it compiled.
"""

import functools
import pickle
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

BUSY, VACATION, DORMANT, SETUP = range(4)
WAIT, SOJOURN, BUSY_PERIOD, IDLE_PERIOD = range(4)
AT_RANDOM, AT_ARRIVALS, AT_DEPARTURES = range(3)

at = np.uint64  # an unsigned index spares the test for counting from the end


def compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first use, and keep the machine code if the disk allows. Call it from Python."""
    jit = functools.partial(numba.njit, error_model="numpy", nogil=True)
    try:
        code = jit(function, cache=True)
    except RuntimeError:  # a read-only install, and no writable home directory either
        code = jit(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal code
        try:
            return code(*arguments)
        except (OSError, EOFError, pickle.UnpicklingError):
            # The disk is full or the cache is damaged; numba finds out before it runs anything.
            code = jit(function)
            return code(*arguments)

    return call


@compiled
def advance(state: Any, draws: Any, chain: Any, line: Any, tallies: Any, log: Any) -> Any:
    """Carry out events until the target is met, or draws or room run out. Arrivals win ties.

    `Simulator` describes the arrays. Events are ordered by two countdowns, not by a clock, so that
    rounding does not grow with the run. Returns the numbers of events, of draws and of times seen.
    """
    s = state[0]
    gaps, batches, services, vacations, setups, noise = draws
    sizes, times, shares, trend = tallies
    gap, left, spell, size, mode, offered = s.gap, s.left, s.spell, s.count, s.mode, s.offered
    threshold, markovian = s.threshold, chain is not None
    clock = 0.0
    head = done = arrived = drawn = rested = woken = tossed = waits = gone = busy = idle = 0
    while done < times.shape[1]:
        arrival = gap <= left
        step, batch, fit = left, 0, 0
        if arrival:
            if arrived == len(gaps) or offered >= s.target:
                break
            step, batch = gap, int(batches[at(arrived)])
            fit = min(batch, s.capacity - size)
            if size + fit >= sizes.shape[1] or drawn + fit > len(services):
                break
        if mode != BUSY or size == 1 or markovian:
            if rested == len(vacations) or woken == len(setups) or tossed == len(noise):
                break
            if gap == np.inf and mode != BUSY and size < threshold:
                break  # a log has run out, and nothing will wake the server again

        gap, left, clock, spell = gap - step, left - step, clock + step, spell + step
        sizes[AT_RANDOM, at(size)] += step
        shares[at(mode)] += step
        if log is not None:
            log[done, 0], log[done, 1], log[done, 2] = step, size, mode
            log[done, 3], log[done, 4] = batch if arrival else -1, fit
            if chain is not None:
                log[done, 2] = BUSY if size and chain[2][s.phase] else VACATION
        done += 1

        if arrival:
            sizes[AT_ARRIVALS, at(size)] += batch
            part = at(offered * s.parts_per_customer)
            trend[0, part] += batch
            trend[1, part] += batch * size
            if mode != BUSY and size < threshold and (size == 0 or size + fit >= threshold):
                # Restart the clock, so that short waits keep their digits after a long lull.
                for place in range(size):
                    line[0, place] -= clock
                clock = 0.0
            if batch == fit == 1:  # the usual case, which the loops below would slow by a fifth
                line[0, at(head + size)], line[1, at(head + size)] = clock, services[at(drawn)]
                drawn += 1
            else:
                for k in range(fit):
                    line[0, head + size + k], line[1, head + size + k] = clock, services[drawn + k]
                s.lost, drawn = s.lost + batch - fit, min(drawn + batch, len(services))
            offered, size = offered + batch, size + fit
            gap, arrived = gaps[at(arrived)], arrived + 1
            if mode == DORMANT and size >= threshold:
                left = 0.0
            if not (markovian and batch):
                continue

        departure, ready = mode == BUSY, mode in (BUSY, SETUP)
        if chain is not None:
            moves, holding, serving = chain
            table = (3 if size == 1 else 4) if arrival else min(size, 2)
            move = np.searchsorted(moves[table, s.phase], noise[tossed], side="right")
            departure, s.phase = move >= len(serving), move % len(serving)
            left = vacations[rested] * holding[min(size - departure, 1), s.phase]
            ready, rested, tossed = serving[s.phase], rested + 1, tossed + 1
        if departure:
            times[SOJOURN, at(gone)] = clock - line[0, at(head)]
            head, size, gone, s.started = head + 1, size - 1, gone + 1, False
            sizes[AT_DEPARTURES, at(size)] += 1
            if size == 0:
                times[BUSY_PERIOD, at(busy)] = spell
                mode, spell, head, busy, s.taken = VACATION, 0.0, 0, busy + 1, 0.0

        if size and ready and not (markovian and s.started):
            if mode != BUSY:
                times[IDLE_PERIOD, at(idle)] = spell
                mode, spell, idle = BUSY, 0.0, idle + 1
            times[WAIT, at(waits)] = clock - line[0, at(head)]
            waits, s.started = waits + 1, True
            left = left if markovian else line[1, at(head)]
        elif markovian:
            continue
        elif size >= threshold:
            mode, left, woken = SETUP, setups[at(woken)], woken + 1
        elif s.taken >= s.max_vacations:
            mode, left = DORMANT, np.inf
        elif gap > s.far and (s.max_vacations - s.taken) * s.vacation_mean > s.far:
            # So many vacations fit before the next arrival that their sum is normal. Leap at
            # most half way, so that those which decide a wait are still drawn one by one.
            many = np.floor(min(gap / s.vacation_mean, s.max_vacations - s.taken) / 2)
            left = max(many * s.vacation_mean + np.sqrt(many) * s.vacation_std * noise[tossed], 0)
            tossed, s.taken = tossed + 1, s.taken + many
        else:
            left, rested, s.taken = vacations[at(rested)], rested + 1, s.taken + 1

    for place in range(size):
        line[0, place], line[1, place] = line[0, head + place] - clock, line[1, head + place]
    s.gap, s.left, s.spell, s.count, s.mode, s.offered = gap, left, spell, size, mode, offered
    return done, (arrived, drawn, rested, woken, tossed), (waits, gone, busy, idle)


@compiled
def walk(cumulative: Any, targets: Any, phase: int, uniforms: Any, moves: Any) -> int:
    """Fill `moves` with the next moves of a Markov chain, and return the phase it ends in."""
    for k in range(len(moves)):
        moves[k] = np.searchsorted(cumulative[phase], uniforms[k], side="right")
        phase = targets[moves[k]]
    return phase


@compiled
def classify(values: Any, grid: Any, weights: Any, sums: Any, ends: Any) -> None:
    """Count each value in cell 2i + 1 if it is at point i, or in cell 2i if just short of it."""
    same, shift, first_key, guide, points = grid
    bits, least, most = values.view(np.int64), ends[0], ends[1]
    for k in range(len(values)):
        value, shrunk = values[k], values[k] * (1 - same)
        key = min(max((bits[k] >> shift) - first_key, 0), len(guide) - 2)
        first, last = np.int64(guide[at(key)]), np.int64(guide[at(key + 1)])
        while last - first > 1:
            middle = (first + last) // 2
            first, last = (middle, last) if shrunk > points[middle] else (first, middle)
        first += shrunk > points[at(first)]
        cell = at(2 * first + (value * (1 + same) >= points[at(first)]))
        weights[cell] += 1
        sums[cell] += value
        least, most = min(least, value), max(most, value)
    ends[0], ends[1] = least, most
