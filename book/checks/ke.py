"""The verdicts on Ke, Huang and Chu (2010), as far as a partial copy allows.

The functions named after equations and remarks are our reading of the copy. Each is held
against the general engine, or against the closed forms that are derived afresh.
"""

import math
from functools import cache

import numpy as np

import qlib as q
from qlib.notebook import Finding, Verdict
from qlib.papers.ke import ClosedForms, OneShape

BATCH = {1: 0.5, 2: 0.3, 3: 0.2}
POLICIES = [(1, 3), (4, 0), (4, 2), (4, 6), (7, math.inf)]
TERMS = 200  # enough for the sizes of these queues to sum to 1 within rounding


def workshop(N=4, J=6, vacation=2.0):
    """The chapter's example: threshold N, at most J exponential vacations of the given mean."""
    policy = q.Policy(N, q.Exponential(mean=vacation), J)
    return q.Queue(q.Poisson(0.3, batch=BATCH), q.Erlang(2, mean=1), policy)


def agree(found, expected):
    """Whether two numbers or arrays are the same to nine digits."""
    return bool(np.allclose(found, expected, rtol=1e-9, atol=0))


def vacation_start(j, N=4):
    """The probabilities that vacation j begins, with 0, ..., N - 1 present."""
    return ClosedForms(workshop(N, j)).v - ClosedForms(workshop(N, j - 1)).v


def size_error(N, J, vacation=2.0):
    """The relative error of (32), with gamma read as alpha and exact dormant terms."""
    queue = workshop(N, J, vacation)
    return OneShape(queue).mean_size() / ClosedForms(queue).mean_size() - 1


def readings(queue):
    """(29) and (32) under three readings of phi, whose definition our copy lacks."""
    exact = ClosedForms(queue)
    once = np.convolve(exact.alpha, exact.pi)[: exact.N]
    twice = np.convolve(exact.alpha, once)[: exact.N]
    return {
        "dormant terms exact": OneShape(queue),
        "from (1) and (15)": OneShape(queue, phi=twice / exact.alpha[0]),
        "as in Remark 2": OneShape(queue, phi=once),
    }


def _batch_moments(forms):
    n = np.arange(len(forms.chi))
    return n @ forms.chi, n * (n - 1) @ forms.chi


def _ordinary_mean_size(forms):
    (mean, pairs), rate = _batch_moments(forms), forms.rate
    waiting = rate * pairs * forms.S.mean() + (rate * mean) ** 2 * forms.S.moment(2)
    return forms.load + waiting / (2 * (1 - forms.load))


def special_cases():
    """Rows of (case, quantity, the remark's formula, the engine)."""
    one, result = ClosedForms(workshop(1, 3)), q.solve(workshop(1, 3))
    empty, away = one.alpha[0], one.rate * one.V.mean()
    dormant = (1 - one.load) / (away / empty**3 * (1 - empty**3) / (1 - empty) + 1)
    extra = (1 - empty**3) * one.rate**2 * _batch_moments(one)[0] * one.V.moment(2)
    extra /= 2 * (away * (1 - empty**3) + empty**3 * (1 - empty))
    yield "N = 1", "dormant share", dormant, result.time_shares["dormant"]
    yield "N = 1", "mean size", _ordinary_mean_size(one) + extra, result.system_size.mean()

    none, result = ClosedForms(workshop(4, 0)), q.solve(workshop(4, 0))
    extra = np.arange(4) @ none.pi / none.pi.sum()
    yield "J = 0", "chance of empty", (1 - none.load) / none.pi.sum(), result.system_size.pmf(0)
    yield "J = 0", "mean size", _ordinary_mean_size(none) + extra, result.system_size.mean()

    many, result = ClosedForms(workshop(4, math.inf)), q.solve(workshop(4, math.inf))
    beta = [1.0]
    for n in range(1, 4):
        beta.append(many.alpha[1 : n + 1] @ beta[::-1] / (1 - empty))
    idle = many.V.mean() * sum(beta) / (1 - empty)
    yield "J = ∞", "mean idle period", idle, result.idle_period.mean()


def section_4(queue):
    """(43a), (43b), the cross terms that (43b) leaves out, and (44)."""
    forms = ClosedForms(queue)
    (mean, pairs), rate, V = _batch_moments(forms), forms.rate, forms.V
    empty, n = forms.alpha[0], np.arange(forms.N)
    # The paper's A and B are v and d without the idle periods that stay empty.
    A = forms.v * (n > 0) / (1 - empty**forms.J)
    B = (forms.d - empty**forms.J * forms.pi) / (1 - empty**forms.J)
    vacations = 1 / (1 - empty) + A.sum()
    first = rate * mean * V.mean() * vacations + mean * B.sum()
    second = ((rate * mean) ** 2 * V.moment(2) + rate * pairs * V.mean()) * vacations
    return {
        "(43a)": first,
        "(43b)": second + pairs * B.sum(),
        "cross terms": 2 * mean * (rate * V.mean() * n @ A + n @ B),
        "(44)": first * forms.S.mean() / (1 - forms.load),
    }


def start_moments(queue):
    """E[Q] and E[Q(Q - 1)] for the number Q present when service starts."""
    n = np.arange(TERMS)
    return np.array([n, n * (n - 1)]) @ ClosedForms(queue).sizes(TERMS)["start"]


def with_empty_periods(queue, first, second):
    """Mix moments of Q with those of the idle periods whose J vacations all stay empty."""
    policy = queue.policy
    chance = ClosedForms(queue).alpha[0] ** policy.max_vacations
    dormant = start_moments(queue.replace(policy=policy.replace(vacation=None)))
    return (1 - chance) * np.array([first, second]) + chance * dormant


def engine_agreement(queue):
    """Whether each closed form matches the general engine."""
    forms, result = ClosedForms(queue), q.solve(queue)
    sizes, n, theta = forms.sizes(30), range(30), [0.05, 0.5, 2.0]
    agreement = {
        "size": agree(sizes["time"], result.system_size.pmf(n)),
        "departure": agree(sizes["departure"], result.system_size_at_departures.pmf(n)),
        "mean size": agree(forms.mean_size(), result.system_size.mean()),
        "mean wait": agree(forms.mean_wait(), result.waiting_time.mean()),
    }
    for part in ("busy_period", "idle_period", "waiting_time"):
        transform = getattr(forms, f"{part}_lst")
        agreement[part] = agree([*map(transform, theta)], getattr(result, part).lst(theta))
    return agreement


def _verdict(as_written, corrected=False):
    if as_written:
        return Verdict.REPRODUCED
    return Verdict.CORRECTED if corrected else Verdict.DOES_NOT_HOLD


def _section_3(holds):
    second, third = vacation_start(2), vacation_start(3)
    section = "Where (15), (29) and (32) go astray"
    yield (
        "(15) and (16)",
        _verdict(agree(second / second[0], third / third[0])),
        r"They give the queue the same shape at the start of every vacation after the first. "
        r"For $N \ge 2$ it grows from one vacation to the next, whatever $\gamma_n$ is.",
        section,
    )
    result, read = q.solve(workshop()), readings(workshop()).values()
    size, idle = result.system_size.mean(), result.idle_period.mean()
    yield (
        "(29), (32) and (33) = (56)",
        _verdict(any(agree([r.mean_size(), r.mean_idle_period()], [size, idle]) for r in read)),
        r"As we read them ($\gamma_n = \alpha_n$) they inherit (15): exact if $N = 1$ or "
        rf"$J \le 2$, but a mean size of {max(r.mean_size() for r in read):.3f} at best for "
        f"{size:.3f} in our example.",
        section,
    )
    yield (
        "Decomposition, and the factor in (39)",
        _verdict(holds("size", "departure")),
        "The size is that of the ordinary batch queue plus an independent part. A departure "
        "sees one more part, a customer's place in its batch.",
        "Sizes and their decomposition",
    )
    yield (
        "Special cases",
        _verdict(all(agree(*row[2:]) for row in special_cases())),
        r"The legible formulas for $N = 1$, $J = 0$ and $J = \infty$ agree with the engine.",
        "The special cases",
    )


def _section_4(holds):
    written, mixed, crossed, exact = [], [], [], []
    for queue in (workshop(1, 1), workshop(4, 2), workshop(4, 6)):
        first, second, cross, _ = section_4(queue).values()
        written.append([first, second])
        mixed.append(with_empty_periods(queue, first, second))
        crossed.append(with_empty_periods(queue, first, second + cross))
        exact.append(start_moments(queue))
    written, mixed, crossed, exact = map(np.transpose, (written, mixed, crossed, exact))
    section = "The start of service and the busy period"
    yield (
        "(42), (43a) and (44)",
        _verdict(agree(written[0], exact[0]), agree(mixed[0], exact[0]) and holds("busy_period")),
        "Exact for the cycles in which somebody arrives during a vacation; the other cycles "
        "must be mixed in. The missing page before them may say so.",
        section,
    )
    yield (
        "(43b)",
        _verdict(agree(mixed[1], exact[1]), agree(crossed[1], exact[1])),
        "In the copy we worked from, this second derivative of (42) lacks two cross terms.",
        section,
    )
    yield (
        "Section 4.3, idle period",
        _verdict(holds("idle_period")),
        "The recursion over the first vacation gives the engine's transform.",
        "The idle period and the wait",
    )


def _unseen(holds):
    ours = "agrees" if holds("waiting_time", "mean wait") else "disagrees"
    yield (
        "(48) to (52), waiting-time transform",
        Verdict.NOT_CHECKED,
        f"Part is missing and part illegible. The transform that we derive afresh {ours} "
        "with the engine.",
        "The idle period and the wait",
    )
    yield (
        "The odd pages",
        Verdict.NOT_CHECKED,
        "Our copy has only the even pages. The list of assumptions and about half of the "
        "equations are not in it.",
        "What our copy allows",
    )


@cache
def findings() -> list[Finding]:
    """One finding for each result of the paper, in the paper's order."""
    cases = [engine_agreement(workshop(N, J)) for N, J in POLICIES]

    def holds(*parts):
        return all(case[part] for case in cases for part in parts)

    rows = [*_section_3(holds), *_section_4(holds), *_unseen(holds)]
    return [Finding("ke", *row) for row in rows]
