"""The CPU time of every public call, on a small and a large input.

    python tests/calls.py [CALL ...]

It prints two tables in Markdown: the times, and the ratios that show whether a call does more work
than it needs. No rule of the package was chosen with these plants. `plain_call.py` times `solve`.
"""

import argparse
import tempfile
import time
import timeit
import warnings
from functools import cache, cached_property
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

import tthjb

BATCH = 1000  # the number of states in a batch
LONG_ENOUGH = 0.3  # a call that takes so many seconds is timed only once


def heated_wire(d, **options):
    """y_t = y_ss/2 + y + y²/2 - y³ in d cells of (0, 1), with an input on the first third."""
    laplacian = np.eye(d, k=1) + np.eye(d, k=-1) - 2 * np.eye(d)
    laplacian[0, 0] = laplacian[-1, -1] = -1
    a, b = 0.5 * d**2 * laplacian + np.eye(d), 1.0 * (np.arange(d) < d / 3)

    def drift(x):
        return x @ a + x * x * (0.5 - x)

    options = {"gamma": 0.2, "domain": 1.5} | options
    return tthjb.Problem(d, drift, b, lambda x: (x * x).mean(axis=1), **options)


def spring_at(s):
    """A stiffening spring that is held at the position s."""

    def rate(x, u):
        return np.column_stack([x[:, 1], -x[:, 0] - x[:, 0] ** 3 - 0.5 * x[:, 1] + u[:, 0]])

    return tthjb.Problem.from_dynamics(rate, 2, 1, domain=0.5, equilibrium=[s, 0])


def with_inputs(m):
    b = np.random.default_rng(0).standard_normal((4, m))
    return lambda: tthjb.Problem(4, lambda x: -(x**3), b, lambda x: (x * x).sum(axis=1))


class Inputs:
    """A problem with d states, and whatever the calls need besides."""

    def __init__(self, d, folder):
        self.d, self.problem, self.path = d, heated_wire(d), Path(folder) / f"{d}.tthjb"
        self.x = self.problem.sample(BATCH, seed=1)
        self.x0 = self.x[0]

    @cached_property
    def law(self):
        return tthjb.solve(self.problem, progress=False)

    @cached_property
    def galerkin(self):
        return tthjb.solve(self.problem, n=4, method="galerkin", progress=False)

    @cached_property
    def saved(self):
        self.law.save(self.path)
        return self.path

    @cached_property
    def run(self):
        return tthjb.simulate(self.problem, self.law, self.x0)


@cache
def schedule():
    return tthjb.schedule(spring_at, [0, 0.5], gap=0.05, progress=False)


@cache
def law_with_horizon():
    return tthjb.solve(heated_wire(4, horizon=1.0), n=4, progress=False)


CALLS = {
    "Problem": lambda i: heated_wire(i.d),
    "Problem.replace": lambda i: i.problem.replace(u_max=2),
    "Problem.sample": lambda i: i.problem.sample(BATCH),
    "lqr": lambda i: tthjb.lqr(i.problem),
    "solve, Galerkin": lambda i: tthjb.solve(i.problem, n=4, method="galerkin", progress=False),
    "law, one state": lambda i: i.law(i.x0),
    "Galerkin law, one state": lambda i: i.galerkin(i.x0),
    "Galerkin law, a batch": lambda i: i.galerkin(i.x),
    "law, a batch": lambda i: i.law(i.x),
    "law.value, a batch": lambda i: i.law.value(i.x),
    "law.gradient, a batch": lambda i: i.law.gradient(i.x),
    "law.tensor_train": lambda i: i.galerkin.tensor_train(),
    "law.save": lambda i: i.law.save(i.path),
    "load": lambda i: tthjb.load(i.saved),
    "residual, a batch": lambda i: tthjb.residual(i.problem, i.law, i.x),
    "simulate": lambda i: tthjb.simulate(i.problem, i.law, i.x0),
    "simulate, sampled": lambda i: tthjb.simulate(i.problem, i.law, i.x0, 10, sample_time=0.05),
    "open_loop": lambda i: tthjb.open_loop(i.problem, i.x0),
    "assess, no optima": lambda i: tthjb.assess(i.problem, i.law, 100, optima=0, progress=False),
    "assess": lambda i: tthjb.assess(i.problem, i.law, progress=False),
    "to_c": lambda i: tthjb.to_c(i.law),
    "to_control": lambda i: tthjb.to_control(i.law),
    "plot": lambda i: tthjb.plot(i.run),
}


def ratios(ten):
    """For each name: two calls, the factor on the first one's time, and the target."""
    rng = np.random.default_rng(0)
    many, shares = np.tile(ten.x, (10, 1)), rng.random(BATCH)
    wire, spring = rng.uniform(-1, 1, (BATCH, 4)), rng.uniform(-0.5, 0.5, (BATCH, 2))
    return {
        "assess on 100 states, over one run": (
            lambda: CALLS["assess, no optima"](ten),
            lambda: CALLS["simulate"](ten),
            1,
            15,
        ),
        "a Galerkin law at one state, over its share of a batch": (
            lambda: ten.galerkin(ten.x0),
            lambda: ten.galerkin(many),
            len(many),
            30,
        ),
        "one t for each state, over one for all": (
            lambda: law_with_horizon()(wire, shares),
            lambda: law_with_horizon()(wire, 0.3),
            1,
            10,
        ),
        "one s for each state, over one for all": (
            lambda: schedule()(spring, shares / 2),
            lambda: schedule()(spring, 0.3),
            1,
            10,
        ),
        "a Problem with 2,000 inputs, over one with 200": (
            with_inputs(2000),
            with_inputs(200),
            1,
            30,
        ),
    }


def seconds(call):
    """The first call may prepare its inputs, so it does not count. Later ones give their least."""
    timer = timeit.Timer(call, timer=time.process_time)
    call()
    once = timer.timeit(1)
    if once > LONG_ENOUGH:
        return once
    number = max(1, int(LONG_ENOUGH / 5 / max(once, 1e-5)))
    return min(timer.repeat(5, number)) / number


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("calls", nargs="*", default=[*CALLS, "ratios"], metavar="CALL")
    wanted = parser.parse_args().calls
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        small, large = Inputs(3, folder), Inputs(20, folder)
        print(f"| call | {small.d} states (ms) | {large.d} states (ms) |\n|---|---|---|")
        for name in filter(CALLS.get, wanted):
            times = [seconds(lambda i=i, name=name: CALLS[name](i)) for i in (small, large)]
            print(f"| {name} | {1e3 * times[0]:.2f} | {1e3 * times[1]:.2f} |", flush=True)
        if "ratios" in wanted:
            print("\n| ratio | measured | target |\n|---|---|---|")
            for name, (first, second, factor, target) in ratios(Inputs(10, folder)).items():
                ratio = factor * seconds(first) / seconds(second)
                print(f"| {name} | {ratio:.1f} | {target} |", flush=True)


if __name__ == "__main__":
    main()
