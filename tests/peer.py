"""Our optimal controls beside those of CasADi with IPOPT: their costs, and their CPU times.

    python tests/peer.py [NAME ...]

IPOPT solves a Radau collocation problem from one guess, the run of the linearised plant under LQR.
It gets the coarsest grid on which its cost from x₀ has settled, and its set-up is not timed.
"""

import argparse
import time

import casadi as ca
import numpy as np
import scipy.linalg as sla
from threadpoolctl import threadpool_limits

import tthjb
from tthjb.compendium.plants import BENCHMARKS
from tthjb.plants import plant_of

BATCH = 64  # the number of initial states in a batch
EQUAL = 3e-3  # two costs count as equal within this fraction
GRIDS = 10, 20, 40, 80, 160  # the numbers of time intervals that are tried
DEGREE = 3  # the number of Radau points in each
TIME_CONSTANTS = 8  # the horizon, in time constants of LQR's slowest mode

# The part of each drift that is not linear, in the deviation y from the equilibrium e.
NONLINEAR = {
    "sine_gordon": lambda y, e: ca.vertcat(0 * y[:4], ca.sin(y[:4]) - y[:4]),
    "fitzhugh_nagumo": lambda y, e: ca.vertcat(-e[0] * y[:6] ** 2 - y[:6] ** 3 / 3, 0 * y[6:]),
    "zeldovich": lambda y, e: y**2 * (1 - y),
    "rod": lambda y, e: y**3,
    "wake": lambda y, e: ca.vertcat(-0.1 * y[2] * y[:2], 10 * ca.sumsqr(y[:2])),
}


class Collocation:
    """The intervals grow with time, and LQR's value stands for the cost after the horizon."""

    def __init__(self, name, intervals):
        problem = BENCHMARKS[name].example().problem
        (a, b, q), gamma, self.rest = problem.linearise(), problem.gamma, problem.equilibrium
        riccati = sla.solve_continuous_are(a, b, q, gamma)
        gain = -b.T @ riccati / gamma
        closed = a + b @ gain
        y = ca.SX.sym("y", problem.dim)
        drift = ca.Function("drift", [y], [a @ y + NONLINEAR[name](y, self.rest)])
        x = problem.sample(8)
        np.testing.assert_allclose(drift((x - self.rest).T).T, problem.drift(x), atol=1e-5)

        horizon = TIME_CONSTANTS / -np.linalg.eigvals(closed).real.max()
        ends = horizon * np.linspace(0, 1, intervals + 1) ** 2
        points = ca.collocation_points(DEGREE, "radau")
        slopes, _, weights = ca.collocation_coeff(points)
        state, cost, unknowns, defects, guess = y, 0, [], [], []
        for start, h in zip(ends[:-1], np.diff(ends), strict=True):
            states, inputs = ca.SX.sym("y", len(a), DEGREE), ca.SX.sym("u", len(gain), DEGREE)
            rates = drift(states) + b @ inputs
            defects.append(ca.vec(ca.horzcat(state, states) @ slopes - h * rates))
            cost += h * (ca.sum1(states * (q @ states)) + gamma * ca.sum1(inputs**2)) @ weights
            unknowns.append(ca.vec(ca.vertcat(states, inputs)))
            flows = [sla.expm((start + h * point) * closed) for point in points]
            guess += [np.vstack([flow, gain @ flow]) for flow in flows]
            state = states[:, -1]
        self.guess = np.vstack(guess)
        programme = {"x": ca.vertcat(*unknowns), "p": y, "g": ca.vertcat(*defects)}
        programme["f"] = cost + ca.bilin(riccati, state, state)
        quiet = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 200}}
        self.solver = ca.nlpsol("solver", "ipopt", programme, quiet)

    def cost(self, x0):
        """It is infinite if IPOPT fails."""
        y0 = x0 - self.rest
        solution = self.solver(x0=self.guess @ y0, p=y0, lbg=0, ubg=0)
        return float(solution["f"]) if self.solver.stats()["success"] else np.inf


def settled(name, x0):
    """The first collocation whose cost the next finer one confirms, or else the finest."""
    coarse = Collocation(name, GRIDS[0])
    for intervals in GRIDS[1:]:
        fine = Collocation(name, intervals)
        if abs(coarse.cost(x0) / fine.cost(x0) - 1) <= EQUAL:
            break
        coarse = fine
    return coarse


def timed(work):
    started = time.process_time()
    result = work()
    return result, time.process_time() - started


def row(name):
    problem, x0 = BENCHMARKS[name].example()
    peer, states = settled(name, x0), problem.sample(BATCH)
    our_one, our_time = timed(lambda: tthjb.open_loop(problem, x0).cost)
    their_one, their_time = timed(lambda: peer.cost(x0))
    ours, our_batch = timed(lambda: plant_of(problem).optimal_costs(states, None, 0).costs)
    theirs, their_batch = timed(lambda: np.array([peer.cost(x) for x in states]))
    cheaper = np.sum(ours < (1 - EQUAL) * theirs), np.sum(theirs < (1 - EQUAL) * ours)
    pairs = [
        f"{our_one:.5g} / {their_one:.5g}",
        f"{our_time:.2f} / {their_time:.2f}",
        f"{cheaper[0]} / {cheaper[1]}",
        f"{our_batch / BATCH:.3f} / {their_batch / BATCH:.3f}",
    ]
    return f"| {name} | {' | '.join(pairs)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(NONLINEAR), metavar="NAME")
    names = parser.parse_args().names
    print("Each cell is ours / IPOPT's.\n")
    print(f"| problem | cost from x₀ | seconds | cheaper, of {BATCH} states | seconds for each |")
    print("|---" * 5 + "|")
    with threadpool_limits(1):
        for name in names:
            print(row(name), flush=True)


if __name__ == "__main__":
    main()
