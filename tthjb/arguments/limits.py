"""Sizes past which a request is refused at once. docs/limits.md explains them."""

DIMENSION = 4096  # states of a Problem that is given by functions or dense matrices
SPARSE_DIMENSION = 1_200_000  # states of one that is given by sparse matrices
SPARSE_ENTRIES = 40_000_000  # in one of those
INPUTS = 20_000  # of any problem, whose weights R are a dense matrix
SOLVER_DIMENSION = 1024  # states for the Galerkin method, and for the others without reduction
DEGREE = 64  # n, polynomials per variable, in the Galerkin method
DENSE_UNKNOWNS = 2048  # n^d, up to which the Galerkin equations get Newton's method
RANK = 2048  # max_rank of the Galerkin method
SAMPLES = 200_000  # of the controller, in one run with a sample_time
PATHS = 1_000_000  # of a noisy run
MEMORY_GB = 8.0  # default of max_memory, and the cap on stored trajectories
FILE_BYTES = 2**31  # of a controller or checkpoint, unpacked
