"""How many threads linear algebra may use."""

from threadpoolctl import threadpool_info


def allowed_threads() -> int:
    """How many the user's settings give to linear algebra."""
    return int(min((pool["num_threads"] for pool in threadpool_info()), default=1))
