"""The wait's 99th percentile of large models, beside simulating them: part of ``make bench``."""

import resource
import subprocess
import sys
import time
import warnings

import numpy as np
from scipy import stats

import qlib as q

D = q.Deterministic


def bursts(*rates: float) -> q.MMPP:
    """Phases that last 10 on average, each followed by any other."""
    m = len(rates)
    return q.MMPP((1 - m * np.eye(m)) / (10 * (m - 1)), rates)


def batcher(threshold: int, vacation: object, phases: int, capacity: int | None = None) -> q.Queue:
    arrivals = bursts(*np.linspace(100, 900, phases))
    return q.Queue(arrivals, D(0.001), q.Policy(threshold, vacation), capacity)


QUEUES = {
    "256, 2 phases, constant": lambda: batcher(256, D(0.2), 2),
    "1,000, 2 phases, uniform": lambda: batcher(1000, stats.uniform(0.3, 0.2), 2),
    "1,000, 4 phases, constant": lambda: batcher(1000, D(0.2), 4),
    "1,000, 4 phases, lognormal": lambda: batcher(1000, stats.lognorm(1, scale=0.3), 4),
    "1,000, 4 phases, exponential, room for 1,500": lambda: batcher(
        1000, q.Exponential(mean=0.5), 4, 1500
    ),
    "1,000, 4 phases, lognormal, room for 2,000": lambda: batcher(
        1000, stats.lognorm(1, scale=0.3), 4, 2000
    ),
    "1,000, 4 phases, exponential, room for 10,000": lambda: batcher(
        1000, q.Exponential(mean=0.5), 4, 10_000
    ),
    "1,000, 4 phases, lognormal, room for 10,000": lambda: batcher(
        1000, stats.lognorm(1, scale=0.3), 4, 10_000
    ),
    "1,000, 4 phases, exponential, room for 100,000": lambda: batcher(
        1000, q.Exponential(mean=0.5), 4, 100_000
    ),
    "1,000, 4 phases, lognormal, room for 100,000": lambda: batcher(
        1000, stats.lognorm(1, scale=0.3), 4, 100_000
    ),
    "256, bursts that overload, lognormal, room for 5,000": lambda: q.Queue(
        bursts(100, 750, 1400), D(0.001), q.Policy(256, stats.lognorm(1, scale=0.12)), 5000
    ),
    "500, a phase with no arrivals, Weibull": lambda: q.Queue(
        bursts(0, 300, 600, 900), D(0.001), q.Policy(500, stats.weibull_min(0.7, scale=0.8))
    ),
    "1,000, 4 phases, 300 samples": lambda: batcher(
        1000, q.Empirical(np.random.default_rng(1).gamma(4, 0.1, 300)), 4
    ),
    "Pareto(2.5) service, room for 100,000": lambda: q.Queue(
        q.Poisson(0.48), stats.pareto(2.5), capacity=100_000
    ),
    "Pareto(1.5) service, room for 200,000": lambda: q.Queue(
        q.Poisson(0.3), stats.pareto(1.5), capacity=200_000
    ),
    "Pareto(2.5) service, 2 phases, room for 100,000": lambda: q.Queue(
        bursts(0.2, 0.7), stats.pareto(2.5), capacity=100_000
    ),
    "Pareto(2.5) service, 4 phases, room for 200,000": lambda: q.Queue(
        bursts(0.1, 0.3, 0.6, 0.8), stats.pareto(2.5), capacity=200_000
    ),
}


def measure(name: str) -> str:
    queue = QUEUES[name]()
    start = time.process_time()
    percentile = q.solve(queue).waiting_time.ppf(0.99)
    exact = time.process_time() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)

    warnings.simplefilter("ignore", q.SimulationWarning)  # heavy tails make any run too short
    q.simulate(queue, customers=10_000, seed=1, progress=False)  # compiling is not part of a run
    start = time.process_time()
    run = q.simulate(queue, customers=20_000_000, seed=1, progress=False)
    estimate = run.waiting_time.ppf(0.99)
    simulated = time.process_time() - start
    verdict = "" if exact <= 10 * simulated and megabytes < 500 else ", missed"
    return (
        f"| {name} | {exact:.2g} s | {simulated:.2g} s | {exact / simulated:.1f}{verdict} "
        f"| {megabytes:.0f} MB | {percentile:.4g} | {estimate.value:.4g} |"
    )


if __name__ == "__main__" and sys.argv[1:]:
    print(measure(sys.argv[1]))
elif __name__ == "__main__":
    print("\n| Queue | Exact | 20 million simulated | Ratio | Memory | Exact p99 | Simulated |")
    print("|---" * 7 + "|", flush=True)
    for name in QUEUES:  # a new process for each row, for its own peak of memory
        subprocess.run([sys.executable, __file__, name], check=True)
