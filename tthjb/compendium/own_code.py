"""A digest of a user's own experiment, by which the store notices that it has been edited.

It covers the experiment's compiled code, so comments and layout do not count. It follows every
name that this code reads to further functions, classes and values of the user's. Installed
libraries and `tthjb` enter only by name, since `staleness.REVISIONS` stands for the package.
"""

import hashlib
import inspect
import sysconfig
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType

import numpy as np
import scipy.sparse as sp

from ..problem.fingerprint import digest, fingerprint_of, fingerprint_of_arrays
from ..problem.problem import Problem

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = [_PACKAGE, Path(sysconfig.get_path("stdlib")).resolve()]
_PLAIN = bool, int, float, complex, str, bytes, range, slice, Path, np.generic, type(None)


def code_digest(experiment: Callable[..., object]) -> str | None:
    """None for one of the package's own experiments."""
    if not _is_own(inspect.unwrap(experiment)):
        return None
    text = "\n".join(_Reader().describe(experiment))
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _is_own(thing: object) -> bool:
    """Whether a function, a class or a module is the user's."""
    if isinstance(thing, FunctionType):
        file = thing.__code__.co_filename
    elif (module := inspect.getmodule(thing)) is None or module.__name__ == "__main__":
        return True
    elif (file := getattr(module, "__file__", "")) in ("", None):
        return False
    path = Path(file).resolve()
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return not (installed or any(map(path.is_relative_to, _LIBRARIES)))


class _Reader:
    """Describes things as lines of text, and each only once."""

    def __init__(self) -> None:
        self.seen: dict[int, object] = {}  # it holds them, so that no number is used again

    def describe(self, thing: object) -> Iterator[str]:
        if isinstance(thing, _PLAIN):
            yield repr(thing)
        elif isinstance(thing, list | tuple):
            yield f"{len(thing)} items"
            if isinstance(thing, tuple) or self._is_new(thing):
                for item in thing:
                    yield from self.describe(item)
        elif isinstance(thing, set | frozenset):
            yield from sorted(line for item in thing for line in self.describe(item))
        elif self._is_new(thing):
            yield getattr(thing, "__name__", type(thing).__name__)
            yield from self.describe(_parts(thing))

    def _is_new(self, thing: object) -> bool:
        new, self.seen[id(thing)] = id(thing) not in self.seen, thing
        return new


def _parts(thing: object) -> object:
    """What decides how it behaves. Arrays are rounded, since another machine's may differ a bit."""
    match thing:
        case dict():
            return list(thing.items())
        case CodeType():
            return thing.co_code, thing.co_names, thing.co_consts
        case FunctionType() if _is_own(thing):
            return thing.__code__, thing.__defaults__, thing.__kwdefaults__, _read_by(thing)
        case MethodType():
            return thing.__func__, thing.__self__
        case partial():
            return thing.func, thing.args, thing.keywords
        case property():
            return thing.fget
        case Problem():
            extras = {name: part for name, part in vars(thing).items() if name == "x0"}
            return digest(fingerprint_of(thing, **extras))
        case np.ndarray() if thing.dtype.kind in "biuf":
            return thing.shape, digest(fingerprint_of_arrays(entries=thing))
        case np.ndarray():
            return thing.tolist()
        case sp.sparray() | sp.spmatrix():
            entries = thing.tocoo()
            return entries.shape, entries.coords, entries.data
        case ModuleType():
            return None
        case type():
            members = {k: part for k, part in vars(thing).items() if k != "__firstlineno__"}
            return (thing.__bases__, members) if _is_own(thing) else None
        case _ if hasattr(thing, "__wrapped__"):
            return thing.__wrapped__
        case _ if hasattr(thing, "to_numpy"):  # a table of pandas
            return thing.to_numpy()
        case _ if _is_own(type(thing)) or type(thing).__name__ == "SimpleNamespace":
            return type(thing), getattr(thing, "__dict__", None)
    return None


def _read_by(function: FunctionType) -> list[object]:
    """The variables of its closure and of its module, and what it takes from own modules."""
    names = _names(function.__code__)
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    values = closure + [
        function.__globals__[name] for name in names if name in function.__globals__
    ]
    for value in values:  # which grows, so that a module within a module is followed too
        if isinstance(value, ModuleType) and _is_own(value):
            taken = [vars(value)[name] for name in names if name in vars(value)]
            values += [part for part in taken if not any(part is known for known in values)]
    return values


def _names(code: CodeType) -> list[str]:
    inner = [part for part in code.co_consts if isinstance(part, CodeType)]
    return [*code.co_names, *(name for part in inner for name in _names(part))]
