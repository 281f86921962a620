"""Sizes past which a request is refused at once. docs/reference/limits.md explains them."""

DIMENSION = 4096  # states of a Problem that is given by functions or dense matrices
SPARSE_DIMENSION = 1_200_000  # states of a Problem that is given by sparse matrices
SPARSE_ENTRIES = 40_000_000  # nonzero entries of a sparse matrix
INPUTS = 20_000  # inputs of a Problem, since their weights R are a dense matrix
SOLVER_DIMENSION = 1024  # states for the Galerkin method, and for the others without reduction
DEGREE = 64  # n, polynomials per variable, in the Galerkin method
DENSE_UNKNOWNS = 2048  # n^d, up to which the Galerkin equations get Newton's method
RANK = 2048  # max_rank of the Galerkin method
SAMPLES = 200_000  # sampling instants in one run with a sample_time
PATHS = 1_000_000  # sample paths of a run with noise
MEMORY_GB = 8.0  # default of max_memory, and the cap on stored trajectories
FILE_BYTES = 2**31  # the unpacked size of a controller or a checkpoint
