"""The benchmark plants by name, with the costs that are known for them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ... import models
from ...models.allen_cahn import AllenCahn
from ...problem.problem import Problem
from . import odes, pdes
from .pdes import Example

# The rectangles of the paper's input, and of a second one that makes its 2D problem stabilisable.
PATCHES = [((-0.5, 0.2), (-0.5, 0.2)), ((0.1, 0.8), (-0.8, -0.1))]


class Benchmark(NamedTuple):
    """A problem with one initial state x₀, which no solver is told.

    Attributes:
        best: the lowest cost known from x₀, by `open_loop` or by collocation with IPOPT.
        lqr: the cost of LQR from x₀, which was computed apart from this package.
        allowed_gap: the optimality gap from x₀ that the plain call must meet.
        t_final: a time by which its runs have settled.
    """

    example: Callable[[], Example]
    best: float
    lqr: float = np.nan
    allowed_gap: float = 0.02
    t_final: float = 100.0


def _from(x0: ArrayLike, problem: Callable[[], Problem]) -> Callable[[], Example]:
    return lambda: Example(problem(), np.array(x0, dtype=float))


def _with_x0(problem: AllenCahn) -> Example:
    return Example(problem, problem.x0)


def _line(d: int, u_max: float | None = None) -> Callable[[], Example]:
    return lambda: _with_x0(models.allen_cahn(d, u_max=u_max))


def _square(points: int) -> Callable[[], Example]:
    return lambda: _with_x0(models.allen_cahn_2d(points, PATCHES))


_MILD_LORENZ = partial(odes.lorenz, 2, [0, 1, 0], gamma=1e-3, domain=1)
_CHAOTIC_LORENZ = partial(odes.chaotic_lorenz, domain=10)

# Problems from the literature that followed the paper.
LITERATURE = {
    "lorenz_mild": Benchmark(_from([-1, -1, -1], _MILD_LORENZ), 0.287376, 0.287738),
    "cucker_smale": Benchmark(_from(0.01 * np.arange(40), odes.cucker_smale), 0.239052, 0.239052),
    "ring": Benchmark(_from([0.3, 0] * 4, odes.ring), 4.42419, 4.42865),
    "zeldovich": Benchmark(pdes.zeldovich, 8.88947, 10.0349),
    "reaction": Benchmark(pdes.reaction, 1.65721, 1.87847),
    "burgers_elements": Benchmark(pdes.burgers_elements, 0.410021, 0.472841),
    "burgers_chebyshev": Benchmark(pdes.burgers_chebyshev, 0.201330, 0.203039),
    "lorenz_chaotic": Benchmark(_from([10, 10, 10], _CHAOTIC_LORENZ), 761.26, 7001.98),
}
# Problems on which the Galerkin method alone gives a poor law.
BEYOND_GALERKIN = {
    "schloegl": Benchmark(pdes.schloegl, 0.00243926, 0.0024408),
    "wake": Benchmark(_from([1, 0, 1], odes.wake), 30.5404, 32.885, t_final=300),
    "rod": Benchmark(partial(pdes.rod, domain=2), 2.05138, np.inf),
    "rod_off_centre": Benchmark(partial(pdes.rod, 16, (0.2, 0.8), domain=1.6), 3.44052, np.inf),
    "sine_gordon": Benchmark(pdes.sine_gordon, 38.8571, 72.656),
    "fitzhugh_nagumo": Benchmark(pdes.fitzhugh_nagumo, 24.8646, 36.205, 0.03, t_final=300),
    "kuramoto_sivashinsky": Benchmark(pdes.kuramoto_sivashinsky, 11.6192, np.inf, 0.15, 300),
}
ALLEN_CAHN = {
    "allen_cahn_14": Benchmark(_line(14), 6.067, allowed_gap=0.01),
    "allen_cahn_40": Benchmark(_line(40), 6.121, allowed_gap=0.01),
    "allen_cahn_64": Benchmark(_line(64), 6.116, allowed_gap=0.01),
    "allen_cahn_bound_10": Benchmark(_line(20, 10), 6.118),
    "allen_cahn_bound_2": Benchmark(_line(20, 2), 6.995),
    "allen_cahn_bound_1": Benchmark(_line(20, 1), 14.33),
    "allen_cahn_2d_49": Benchmark(_square(7), 17.246),
    "allen_cahn_2d_121": Benchmark(_square(11), 17.227),
    "slow_interfaces": Benchmark(pdes.slow_interfaces, 301, 5475, 0.1, t_final=1000),
}
BENCHMARKS = LITERATURE | BEYOND_GALERKIN | ALLEN_CAHN

# Plants on which a law is judged from many initial states.
SURVEY: dict[str, Callable[[], Problem]] = {
    "oscillator": odes.oscillator,
    "aircraft": odes.aircraft,
    "flock": odes.flock,
    "burgers": pdes.burgers,
    "allen_cahn": partial(models.allen_cahn, 20, u_max=2),
    "lorenz": odes.chaotic_lorenz,
    "pendulum": odes.weak_pendulum,
    "cart_pole": odes.cart_pole,
    "vtol": odes.vtol,
    "rotary_pendulum": odes.rotary_pendulum,
    "speed_limit": odes.speed_limit,
    "obstacle": odes.obstacle,
    "short_rail": odes.short_rail,
}
