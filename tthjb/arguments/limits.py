"""Sizes past which a request is refused at once. docs/limits.md explains them."""

DIMENSION = 4096  # states of a Problem that is given by functions or dense matrices
SPARSE_DIMENSION = 1_200_000  # states of one that is given by sparse matrices
SPARSE_ENTRIES = 40_000_000  # in one of those
INPUTS = 20_000  # of any problem, whose weights R are a dense matrix
NOISE_SOURCES = 2**16  # columns of a noise matrix
ASSESSED = 10**7  # states that `assess` draws
SOLVER_DIMENSION = 1024  # states for the Galerkin method, and for the others without reduction
DENSE_SEMILINEAR = 128  # states up to which a semilinear problem is not reduced
DENSE_LINEAR = 2048  # and up to which a sparse linear or bilinear one has an exact LQR
REDUCED_FROM = 200  # states from which the trajectory method tries to reduce any other problem
REDUCED_ORDER = 160  # of a reduced model
DEGREE = 64  # n, polynomials per variable, in the Galerkin method
DENSE_UNKNOWNS = 2048  # n^d, up to which the Galerkin equations get Newton's method
RANK = 2048  # max_rank of the Galerkin method
FIT_DEGREE = 16  # n in the trajectory method, whose law is evaluated in monomials
FIT_UNKNOWNS = 4096  # n·rank² in the trajectory method: one core's least-squares problem
TRAJECTORIES = 8192  # simulated in one step of the trajectory method
SAMPLES = 200_000  # of the controller, in one run with a sample_time
PATHS = 1_000_000  # of a noisy run
NOISY_STEPS = 2**17  # of each of those paths
STORED_STEPS = 5000  # of a law with a horizon
MEMORY_GB = 8.0  # default of max_memory, and the cap on stored trajectories
FILE_BYTES = 2**31  # of a controller or checkpoint, unpacked
