"""The thresholds of the optimiser's heuristic rules, which docs/developers/ablation.md tests."""

from dataclasses import dataclass

Range = tuple[float, float]
Trials = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class GuessThresholds:
    """guesses.py defines the power p and the knee of a guess's feedback."""

    time_constants: float = 10  # a guess with the horizon 1 lasts this many time constants of LQR
    steps: int = 90  # it ends sooner if it has taken this many steps
    spare_steps: int = 8  # every guess may take this many more steps, whatever its horizon
    # The power and the knee of the first guesses, which have no sine.
    plain: Trials = ((0, 0.01), (1, 1), (2, 0.1), (0, 0.2))
    per_plain: int = 6  # one more of those is used for every so many guesses from an initial state
    powers: tuple[float, ...] = (0, 0, 0, 0, 0.5, 1)  # the other guesses draw p from these
    strong_powers: tuple[float, ...] = (1, 1.5, 2, 3)  # "strong" guesses draw p from these
    knee: Range = (-3, 0)  # of log₁₀ of the knee
    amplitude: Range = (-0.5, 0.5)  # of log₁₀ of a sine's size, over the root of the state cost
    push: Range = (0, 0.3)  # the same for a push, over the root of that cost plus a typical one
    frequency: Range = (-1.6, -0.4)  # of log₁₀ of a sine's frequency, in radians a step
    longest_sine: float = 0.6  # a sine lasts for at most this fraction of the steps
    gentle: float = 2  # a feedback with p < 1 is clipped at this times the root of the state cost


@dataclass(frozen=True)
class OptimiserThresholds:
    guess: GuessThresholds = GuessThresholds()

    # The terminal cost, in trajectories.py. Durations are in time constants of LQR.
    usual_duration: float = 5  # a usual cost is that of the initial state, kept up for so long
    terminal_weight: float = 10  # the terminal cost holds x'Qx, kept up for so long
    terminal_onset: float = 0.03  # that term fades out below this share of a usual cost

    # The line search of ilqr.py tries pairs: a share of a trajectory's own step length, and a share
    # of its last change. That momentum speeds up the slow convergence far from the target, where
    # Gauss and Newton's Hessian is too large.
    trials: Trials = ((1, 0.6), (0.4, 0))
    # A small batch tries more, since its time goes into the loop and not into the arithmetic.
    small_trials: Trials = (
        (1, 0), (1, 0.5), (1, 1), (0.5, 1.5), (0.5, 0.5), (0.4, 0), (0.12, 0), (0.03, 0),
    )  # fmt: skip
    small_batch: int = 300  # a batch is small up to this product of its trajectories and states
    # Under a bound that clips, a full Newton step would pin most controls to it, where they have no
    # feedback, and shortening that step does not free them. So it is damped, as by Levenberg and
    # Marquardt, at first by this much.
    first_damping: float = 10.0
    damping_factor: float = 4  # divides the damping after a long step, and otherwise multiplies it
    least_raised_damping: float = 3.0  # a damping that is raised becomes at least this
    long_step: float = 0.3  # a step is long if it is at least this fraction of the Newton step
    shortest_step: float = 1e-3  # the step length at which a trajectory is given up as stuck
    stragglers: float = 0.25  # the share of a batch that is not waited for, by the last iteration

    # The time grid, in grid.py.
    curved: float = 0.02  # a rollout's step may have a second-order part of this relative size
    moved: float = 0.4  # it may move the state by this fraction of its size
    guesses_suited: float = 0.7  # the share of the guesses for which it must be that accurate
    tails_suited: float = 0.95  # the same share when trajectories are lengthened
    wild: float = 40  # a run whose step is this many times too coarse counts as escaped
    # A lengthened trajectory ends this many times nearer the target than it must, since optimising
    # it moves its end outward.
    spare: float = 3
    bulge: float = 3  # the error for each unit by which a step bulges towards a constraint
    merge: float = 0.06  # two steps are merged if their errors are below this share of the allowed

    # The competition of guesses, in multistart.py.
    first_iterations: int = 8  # the steps of iterative LQR that a new guess gets
    iterations: int = 15  # the steps that it gets in each later round
    after_regrid: int = 6  # the steps after each refinement of the grid but the first
    exchanges: int = 2  # the number of rounds in which an initial state tries a neighbour's control
    neighbours: int = 8  # the number of neighbours that it chooses from
    firmer: float = 4  # the factor by which each lengthening raises the terminal cost
    costlier: float = 1.15  # a trajectory whose tail raises its cost so much needs a longer horizon
    # An initial state that is not stabilised yet gets attempts with these further horizons.
    further_horizons: tuple[float, ...] = (1.0, 1.5, 2.3, 3.5, 5.5)
