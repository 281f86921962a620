"""What every solver carries from one step to the next."""

from dataclasses import dataclass, field
from typing import Any

# Like "converged", this outcome leaves it to the solver's last checks to name the report's.
STOPPED = "stopped"


@dataclass(frozen=True, kw_only=True)
class State:
    """A solver adds its own fields, and lists its class in `tags.py`. No step alters its input."""

    history: list[dict[str, Any]] = field(default_factory=list)  # in the user's units
    outcome: str = ""  # empty while the solver runs
    message: str = ""
