"""The plain call on the benchmark problems: the optimality gap from each x₀, and the CPU time.

    python tests/plain_call.py [NAME ...] [--seeds 0 1 2]

It prints a table in Markdown, and exits with 1 if a gap is above the one that the catalogue allows.
"""

import argparse
import sys
import time
import warnings
from math import nan

from threadpoolctl import threadpool_limits

import tthjb
from tthjb.compendium.plants import BENCHMARKS


def measure(name, seed):
    """The law, its CPU time, and its gap from x₀."""
    benchmark = BENCHMARKS[name]
    problem, x0 = benchmark.example()
    started = time.process_time()
    with warnings.catch_warnings(action="ignore", category=tthjb.SolverWarning):
        law = tthjb.solve(problem, seed=seed, progress=False)
    seconds = time.process_time() - started
    cost = tthjb.simulate(problem, law, x0, benchmark.t_final, rtol=1e-6).cost
    return law, seconds, cost / benchmark.best - 1


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), metavar="NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    given = parser.parse_args()
    print("| problem | seed | stage | outcome | gap from x₀ | median gap | worst gap |", end=" ")
    print("cost over LQR's | seconds |")
    print("|---" * 9 + "|")
    missed = []
    for name in given.names:
        for seed in given.seeds:
            with threadpool_limits(1):
                law, seconds, gap = measure(name, seed)
            report = law.report
            cells = [name, seed, report.stage.split(",")[0], report.outcome]
            cells += [f"{value:.2%}" for value in (gap, report.median_gap, report.worst_gap)]
            cells.append(f"{report.details.get('cost_over_lqr', nan):.3f}")
            print("|", " | ".join(map(str, cells)), f"| {seconds:.1f} |", flush=True)
            if not gap <= BENCHMARKS[name].allowed_gap:
                missed.append(f"{name} with seed {seed}")
    if missed:
        sys.exit(f"above the allowed gap: {', '.join(missed)}")


if __name__ == "__main__":
    main()
