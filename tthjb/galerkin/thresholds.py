"""The thresholds of the Galerkin method's heuristic rules, which docs/developers/ablation.md tests.

μ is the shift. A step's speed is μ times its increment, over V's own rate.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class GalerkinThresholds:
    # The first μ is at least these multiples of the rates at which V grows and its control acts.
    over_growth: float = 3
    over_steering: float = 6

    # The later shifts of the fast schemes, in steps.py.
    implicit_reduction: float = 0.6  # multiplies μ after a good step
    semi_implicit_reduction: float = 0.85  # the same in the semi-implicit scheme
    after_rejection: float = 3  # multiplies μ after a rejected step
    after_worsening: float = 2  # multiplies μ after a worse step
    worsening: float = 1.2  # a step is worse if its increment and its speed rise by this factor
    floor: float = 0.75  # once μ has been raised, it stays above this share of that value
    forgetting: float = 0.93  # multiplies that floor in each step
    # μ is raised towards this multiple of V's growth rate. Below that rate, V would turn towards a
    # root that does not stabilise.
    above_growth: float = 1.3

    # Accepting a fast step.
    unsolved: float = 0.7  # a step is rejected if a local solve leaves this share of its residual
    jump: float = 3  # it is also rejected if both its increment and its speed rise by this factor
    huge_increment: float = 0.5  # an increment this large counts as such a rise
    # V may have far to grow before its control takes hold. Its changes then keep their direction,
    # which noise and instability do not. This is the least cosine between two such changes.
    same_direction: float = 0.7
    still_growing: float = 0.05  # growth with an increment this large counts as progress
    step_slack: float = 1.5  # the last step is accurate to this multiple of tol
    cross_slack: float = 2  # its TT-Cross is accurate to this multiple of tol
    tighten_every: int = 6  # near a solution, a step's error is halved once in so many idle steps

    # The control along the slowest modes, in slow_modes.py. Its jitter is relative to its size.
    watched_from: int = 16  # with fewer states, the norm sees the whole box well enough
    watched_modes: int = 3  # the number of modes along which the control is watched
    watched_steps: int = 6  # the number of steps over which it is watched
    small_control: float = 0.1  # its size counts as at least this, in standard units
    explained_jitter: float = 12  # it may jitter by this multiple of the increment
    harmless_jitter: float = 0.025  # this jitter does not matter, whatever the increment
    hopeless_jitter: float = 0.15  # with this jitter, an attempt is not worth finishing

    # Giving an attempt up. A patience is a number of steps without progress.
    fast_patience: int = 24
    paper_patience: int = 200  # μ needs 35 steps to recover from each doubling
    newton_patience: int = 3
    patience_at_cap: int = 4  # after which max_rank is named as the cause
    newton_steps: int = 15  # the most steps of Newton's method
    rejections: int = 10  # the most rejected steps
    # A raised μ shortens the steps, which should make them small. Once μ is this many times what it
    # was in the best step, a relative residual or an increment above the next two shows divergence.
    diverged_shift: float = 30
    diverged_residual: float = 10
    diverged_increment: float = 0.9
    least_usual_rank: int = 32  # up to this rank, steps are quick
    unknowns_per_rank: int = 10  # the usual rank is n²d divided by this

    # With `stabilise=True`.
    horizon_growth: float = 1.6  # an iterate is simulated when its horizon has grown by this factor
    tie_with_solution: float = 0.01  # a solution of the equations may cost this much more, and win
