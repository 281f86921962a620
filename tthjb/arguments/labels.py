"""The labels of pandas arguments. Entries are read by position, so the labels must agree."""

from collections.abc import Sequence
from typing import Any

from .checks import Keywords

Orders = Sequence[Sequence[Any]]  # pairs of an argument's name and the labels along one axis
_STATE_BATCHES = ("initial_states", "states", "x")  # whose rows are not states' entries or inputs


def read_labels(known: Orders, arguments: Keywords) -> Orders:
    """The `known` orders and the arguments', unless two order the same labels differently."""
    orders = []
    for name, value in arguments.items():
        for part in value if name == "N" and isinstance(value, list | tuple) else [value]:
            axes = getattr(part, "axes", []) if hasattr(part, "iloc") else []
            axes = axes[-1:] if name in _STATE_BATCHES else axes
            orders += [[name, [str(label) for label in axis]] for axis in axes]
    return joined_labels(known, orders)


def joined_labels(known: Orders, further: Orders) -> Orders:
    """Both, unless two order the same labels differently."""
    orders = list(known)
    for name, order in further:
        same = [(whose, other) for whose, other in orders if set(other) == set(order)]
        if not same:
            orders.append([name, order])
        elif same[0][1] != order:
            raise ValueError(
                f"the labels of {name} are in the order {order}, but those of {same[0][0]} in the "
                f"order {same[0][1]}. Entries are read by position, so reindex one"
            )
    return orders
