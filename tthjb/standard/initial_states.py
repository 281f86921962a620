"""The default initial states of a problem, in standard units.

States that are uniform in the box are white noise. Diffusion removes that under any law, so they
can neither train nor test a law for a PDE. Most default states are therefore smooth.
"""

import numpy as np

from ..tensor.linalg import Array

MODES = 6  # the number of slowest modes that a smooth state mixes
_UNIFORM = np.arange(8) < 2  # which states stay uniform, of each eight in a row
_LEAST_SQUARE = 0.05  # the square of a smooth state's largest entry is uniform from this to 1
_TIE = 1e-6  # two modes are equally slow within this share of the fastest one's rate


def smooth_shapes(a: Array) -> Array:
    """The slowest modes of dx/dt = Ax as orthogonal rows. The k-th has the largest entry 1/k.

    A mode is slower, the nearer its eigenvalue lies to the largest real part. That orders diffusion
    by its decay and waves by their frequency. Equally slow modes share one k, so that no arbitrary
    choice is made among them.
    """
    values, vectors = np.linalg.eig(a)
    rates = np.abs(values - values.real.max())
    order = np.argsort(rates, kind="stable")
    k = 1 + np.searchsorted(rates[order], rates[order] - _TIE * rates.max())
    # Being orthogonal, they stay apart where convection makes eigenvectors nearly parallel.
    shapes = np.linalg.qr((vectors.real + vectors.imag)[:, order[k <= MODES]])[0].T
    return shapes / (k[k <= MODES] * np.abs(shapes).max(axis=1))[:, None]


def mixed(uniform: Array, shapes: Array, rng: np.random.Generator) -> Array:
    """The `uniform` states, with smooth ones in the place of three quarters of them."""
    smooth = rng.standard_normal((len(uniform), len(shapes))) @ shapes
    sizes = np.sqrt(rng.uniform(_LEAST_SQUARE, 1, len(uniform)))
    smooth *= (sizes / np.abs(smooth).max(axis=1))[:, None]
    return np.where(np.resize(_UNIFORM, len(uniform))[:, None], uniform, smooth)
