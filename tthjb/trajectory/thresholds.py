"""The thresholds of the trajectory method's heuristic rules.

docs/developers/ablation.md tests them. A gain is a fall of the mean logarithm of a law's costs.
"""

from dataclasses import dataclass

from ..check.states import Effort
from ..open_loop.multistart import ROUGH
from ..open_loop.thresholds import Range, Trials


@dataclass(frozen=True)
class FitThresholds:
    """For the tensor train."""

    # The first law, in bases.py.
    trial_states: int = 32  # the number of initial states from which the bases are tried

    # The coordinates, in coordinates.py.
    most_coordinates: int = 10
    negligible: float = 5e-3  # a direction is left out below this share of the first's importance
    resolved: float = 0.93  # the scale of a coordinate follows this quantile of its size
    wider: float = 1.3  # the scale is this multiple of that quantile
    onset: float = 0.05  # the share of the visits that lie nearer the origin than q₁

    # One step, in fit.py.
    extreme: float = 0.25  # the share of cheap training states, and also that of costly ones
    value_weight: float = 1e-2  # β
    most_damping: float = 0.8  # the largest θ
    trust: float = 1.0  # the longest w* - w, over the unconstrained control's natural size
    # The first sum is sampled at this many rows for each unknown of a core, within the next two
    # limits. The second sum gets a third as many.
    rows_per_unknown: int = 20
    fewest_rows: int = 4000
    most_rows: int = 12000
    memory: int = 8  # a fit reuses the samples from this many earlier laws
    stale: float = 0.03  # it drops them after a step with this gain

    # The end of the fit, in tensor_train.py.
    patience: int = 2  # it ends when this many steps of its largest train together gain little
    # A law gets twice as many if it misses its goal by less than this factor.
    nearly: float = 1.75
    # Where runs have failed, the last gains lie at the edge of the basin, which few states reach.
    # So they are summed over this many steps.
    patience_at_edge: int = 6
    # Numbers of steps, each with a gap. The fit is given up if one state in ten then exceeds it.
    hopeless: Trials = ((2, 2.0), (4, 0.5), (6, 0.15), (9, 0.05))


@dataclass(frozen=True)
class NetworkThresholds:
    """For the neural network."""

    # Where trajectories are optimised, in exploration.py. Shares are of a round's optimisations.
    cheap: float = 0.2  # this share is added, from cheap states
    near_rest: float = 0.12  # this share starts near the plant's other equilibria
    near_faults: float = 0.25  # this share starts near the faults of the last round
    fault: float = 0.05  # a fault is an initial state with an optimality gap above this
    # The range of log₁₀ of the distance from a fault, where 1 is that between two initial states.
    fault_spread: Range = (-1.5, -0.6)
    rest_spread: Range = (-2.3, -0.7)  # the same for the distance from another equilibrium
    suspects: float = 0.028  # the number of suspect runs of each kind, as such a share
    per_suspect: int = 4  # the number of optimisations that start on each of those runs
    guesses: int = 2  # the number of guesses from each initial state, once there is a law
    tails: int = 3  # the most times that a trajectory is lengthened
    # With saturated inputs, a small control error can force a pendulum to take another swing. So
    # the optimiser may use only this fraction of the bound, which leaves the law a reserve.
    reserve: float = 0.99
    # While a law violates state constraints that can be kept, the optimiser's margin from them
    # grows by this factor in each round.
    widening: float = 1.4
    widest: float = 0.05  # the largest margin
    rough_rounds: int = 2  # the first round whose law is good enough to judge the margin by

    # The training.
    emphasis: float = 5  # the weight of a trajectory that is much cheaper than the law's
    large_saving: float = 0.2  # the relative saving from which it gets that whole weight
    no_worse: float = 1.03  # a trajectory is left out if it costs this multiple of the law's
    steps: int = 800  # the number of training steps in a round
    first_rate: float = 1e-2  # the learning rate of the first round
    later_rate: float = 4e-3  # that of later ones

    # The end of the training, in rounds.py.
    most_rounds: int = 16
    small_gain: float = 2e-3  # a round is idle if it gains less than this
    idle_rounds: int = 2  # this many in a row call for the check, and twice as many end training
    # The share of fresh initial states that a law may fail from, though they can be stabilised.
    allowed_failures: float = 0.003
    poor: float = 0.10  # an optimality gap above this is poor
    # A round also calls for the check if it meets the next three conditions.
    rarely_poor: float = 0.03  # at most this share of the initial states has a poor gap
    rarely_at_rest: float = 0.1  # at most this share of those near another equilibrium has one
    mostly: float = 0.75  # at least this share has a gap below `close`
    close: float = 2 * ROUGH  # the smallest gap that optima on a rough time grid can resolve


@dataclass(frozen=True)
class TrajectoryThresholds:
    fit: FitThresholds = FitThresholds()
    network: NetworkThresholds = NetworkThresholds()
    effort: Effort | None = None  # by default it follows the number of states
    # The runs and the training steps of a fit of V. Each pair is tried if the last falls short.
    value_fits: tuple[tuple[int, int], ...] = ((256, 300), (512, 900), (1536, 3000))
