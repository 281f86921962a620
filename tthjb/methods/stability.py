"""The verdict on a law's stability at the equilibrium."""

import numpy as np

from ..arguments import checks
from ..law.law import Law
from ..law.report import Report
from ..standard import riccati
from ..standard.problem import NotSmooth, Standard

# A law that rests this far from the equilibrium, in half-widths of the box, is not stabilising.
_OFF_CENTRE = 1e-4


def judge(problem: Standard, law: Law) -> str:
    """Fill in the report's verdict on stability, and say what is wrong if anything is."""
    report, units = law.report, problem.units
    closed = problem.closed_loop(law.standard_control)
    report.abscissa = float(np.linalg.eigvals(closed).real.max()) / units.time
    push = law.standard_control(np.zeros((1, problem.dim)))[0]
    # To first order, the loop rests where the closed-loop matrix balances this push.
    rest = float(np.abs(np.linalg.lstsq(closed, problem.actuator.offset @ push)[0]).max())
    report.stabilising = report.abscissa < 0 and rest <= _OFF_CENTRE and not problem.flaw
    faults = []
    if report.abscissa >= 0:
        faults.append(f"the closed loop has an eigenvalue with real part {report.abscissa:+.3g}")
    if rest > _OFF_CENTRE:
        faults.append(
            f"u(0) = {checks.show(units.mixing @ push)} away from the trim, so the closed loop "
            f"rests about {rest:.2g} half-widths of the box from the equilibrium"
        )
    if not faults:
        return ""
    return f"the law does not stabilise the origin: {', and '.join(faults)}. {_remedy(problem)}"


def confirm(report: Report, abscissa: float | None) -> None:
    """Hold the verdict on a reduced model against the full closed loop's `abscissa`."""
    if abscissa is None:
        return
    if abscissa >= 0 > report.abscissa:
        report.remark(
            "a mode that the reduced model dropped is unstable: the full closed loop has an "
            f"eigenvalue with real part {abscissa:+.3g}"
        )
    report.abscissa, report.stabilising = abscissa, report.stabilising and abscissa < 0


def _remedy(problem: Standard) -> str:
    try:
        riccati.require_stabilisable(*problem.linearise(), problem.units.time)
    except riccati.NotStabilisable as error:
        return f'No law can, nor method="trajectory": {error}'
    except NotSmooth as error:
        return f"Note that {error}"
    remedy = 'method="trajectory", which keeps the LQR gain at the equilibrium'
    if problem.discount:
        return f"A discount can make that optimal; lower it. Otherwise use {remedy}"
    return f"Use {remedy}"
