"""Small cases that are stored for `tthjb verify`, which takes the cheapest of each experiment.

They stand in where every published size is expensive.
"""

from ..case import Case
from . import allen_cahn, fokker_planck

_D = 127  # Fokker-Planck grid points


def cases(seed: int = 0) -> list[Case]:
    cheap = [
        Case.of(allen_cahn.galerkin_2d, points=4),
        Case.of(allen_cahn.galerkin_2d, points=4, scheme="paper"),
        Case.of(allen_cahn.shifts, d=10),
        Case.of(allen_cahn.saturation, d=10, u_max=2),
        Case.of(allen_cahn.saturation, d=10, u_max=2, scheme="paper"),
        Case.of(allen_cahn.pivoted_rank, d=10, u_max=2),
        Case.of(allen_cahn.stabiliser, size=14, states=24, optima=24),
        Case.of(fokker_planck.reduced_law, D=_D, d=4),
        Case.of(fokker_planck.reduced_law, D=_D, d=4, scheme="paper"),
        Case.of(fokker_planck.reduced_law, D=_D, d=4, method="trajectory"),
        Case.of(fokker_planck.reduced_lqr, D=_D, d=4),
        Case.of(fokker_planck.uncontrolled, D=_D),
    ]
    return [case.shifted(seed) for case in cheap]
