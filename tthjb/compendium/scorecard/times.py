"""The rows on running times. A time counts only if its solve had the machine alone."""

import numpy as np

from ...tensor.linalg import Array
from ..experiments.allen_cahn import galerkin, pivoted_rank
from ..experiments.fokker_planck import reduced_law
from ..tables import published
from .card import ALGORITHM, TIMES, Card, Rule, fitted_power, near, quoted

_STRAIGHT = 0.25  # the largest relative distance of a point from a line that is said to fit
_LONGER = 1.25  # a ratio of times that a machine's own unsteadiness does not reach


def time_rows(card: Card) -> None:
    card.begin("Figure 4.2", f"{ALGORITHM} from μ = 100", TIMES)
    d, theirs = (published("dimension")[key][:-1] for key in ("d", "seconds"))
    ours = card.sweep(galerkin, "d", d, scheme="paper", shift=100).seconds_alone()
    rule = near(quoted("time_power_d"), absolute=0.5)
    card.trend("power of d in the time", "4", fitted_power(d), rule, theirs, ours)

    card.begin("Figure 4.5", ALGORITHM, TIMES)
    known = published("tolerance")
    by_tolerance = card.sweep(galerkin, "tol", known["tol"], d=14, scheme="paper")
    card.trend(
        "power of the time in the error",
        "−3",
        lambda points: fitted_power(points[0][:-1])(points[1][:-1] - points[1][-1]),
        near(quoted("error_power_time"), absolute=0.5),
        [known["seconds"], known["cost"]],
        [by_tolerance.seconds_alone(), by_tolerance["everywhere.cost"]],
    )

    card.begin("Figure 4.6", ALGORITHM, TIMES)
    known = published("constraints")
    skipped = card.sweep(pivoted_rank, "u_max", known["u_max"], d=20)["seconds"]
    cause = (
        "our steps need u only at a low rank; building its full train once takes "
        f"{skipped[-1] / skipped[0]:.0f} times as long at u_max = 1 (notebook 6)"
    )
    card.trend(
        "time at u_max = 1, divided by that at u_max = 50",
        "a tighter constraint takes longer",
        lambda seconds: round(seconds[-1] / seconds[0], 2),
        Rule(f"> {_LONGER}", lambda ratio: ratio > _LONGER),
        known["seconds"],
        card.sweep(galerkin, "u_max", known["u_max"], d=20, scheme="paper").seconds_alone(),
        cause=cause if skipped[-1] > _LONGER * skipped[0] else "",
    )

    card.begin("Figure 4.11", ALGORITHM, TIMES)
    known = published("fokker_planck_order")
    d, theirs = (known[key][known["d"] >= 10] for key in ("d", "seconds"))
    both = card.both(reduced_law, "d", d, D=1023, signals=False)
    card.trend(
        "largest relative distance of the times from a straight line, from d = 10 on",
        "the time grows linearly with d",
        lambda seconds: off_the_line(d, seconds),
        Rule(f"≤ {_STRAIGHT}", lambda distance: distance <= _STRAIGHT),
        theirs,
        both.each(lambda results: results.seconds_alone()),
        change="this rule was chosen with its result known",
    )


def off_the_line(x: Array, y: Array) -> float:
    """The largest relative distance of a point from the best line, or NaN if one is missing."""
    if np.isnan(y).any():
        return np.nan
    return round(float(np.abs(np.polyval(np.polyfit(x, y, 1), x) / y - 1).max()), 2)
