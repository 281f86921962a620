"""A case is an experiment with its inputs. An experiment declares what its results rest on."""

from __future__ import annotations

import hashlib
import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

from ..problem.fingerprint import Fingerprint
from ..problem.fingerprint import (
    fingerprint_of as fingerprint_of,  # which the manual shows here
)
from ..storage.archive import Content
from .own_code import code_digest

Experiment = TypeVar("Experiment", bound=Callable[..., Content])


class Tolerance(NamedTuple):
    """How far a number may move when a case is computed again. The default asks for equality."""

    relative: float = 0.0
    absolute: float = 0.0


@dataclass(frozen=True)
class Declaration:
    """Used as a decorator of an experiment.

    Attributes:
        tag: the name under which its results are stored. It stays if the function is renamed.
        problem: gives the fingerprint of the problem that a case solves. It is called with those
            of the case's inputs that it names, and must solve nothing.
        compared: what `tthjb verify` compares, by dotted name. Times are never compared.
        by_method: for a method, the entries that replace those of `compared`.
        revision: raise it when the experiment itself measures something else on purpose.
        limits: the largest value of some inputs. A notebook refuses more before any work.
    """

    tag: str
    problem: Callable[..., Fingerprint] = lambda: {}
    compared: dict[str, Tolerance] = field(default_factory=dict)
    by_method: dict[str, dict[str, Tolerance]] = field(default_factory=dict)
    revision: int = 1
    limits: dict[str, int] = field(default_factory=dict)

    def __call__(self, experiment: Experiment) -> Experiment:
        vars(experiment)["declaration"] = self
        return experiment


@dataclass(frozen=True)
class Case:
    """An experiment with its inputs. The experiment's first argument is the `Store`."""

    experiment: Callable[..., Content]
    inputs: Content

    @classmethod
    def of(cls, experiment: Callable[..., Content], **inputs: Any) -> Case:
        bound = inspect.signature(experiment).bind(None, **inputs)
        bound.apply_defaults()
        return cls(experiment, dict(list(bound.arguments.items())[1:]))

    @property
    def key(self) -> str:
        """Keyword-only inputs count only if changed, so that adding one renames no result."""
        declared = inspect.signature(self.experiment).parameters
        kept = {
            name: value
            for name, value in self.inputs.items()
            if declared[name].kind is not inspect.Parameter.KEYWORD_ONLY
            or value != declared[name].default
        }
        return file_key(self.tag, kept)

    @property
    def declaration(self) -> Declaration:
        return getattr(self.experiment, "declaration", Declaration(self.experiment.__name__))

    @property
    def tag(self) -> str:
        return self.declaration.tag

    @property
    def compared(self) -> dict[str, Tolerance]:
        declared = self.declaration
        return declared.compared | declared.by_method.get(self.inputs.get("method", ""), {})

    @cached_property
    def fingerprint(self) -> Fingerprint:
        """Of the problem as today's code states it."""
        problem = self.declaration.problem
        named = inspect.signature(problem).parameters
        return problem(**{name: value for name, value in self.inputs.items() if name in named})

    @cached_property
    def code(self) -> str | None:
        """A digest of the experiment as it is now, if it is a user's own."""
        return code_digest(self.experiment)

    def shifted(self, seed: int) -> Case:
        """The same with `seed` added to its own, if it makes random choices."""
        if "seed" not in self.inputs:
            return self
        return Case(self.experiment, self.inputs | {"seed": self.inputs["seed"] + seed})

    def __str__(self) -> str:
        defaults = inspect.signature(self.experiment).parameters
        shown = [f"{k}={v}" for k, v in self.inputs.items() if v != defaults[k].default]
        return f"{self.tag}({', '.join(shown)})"


def file_key(name: str, inputs: Content) -> str:
    # Integers are read back as floats, so that 2 and 2.0 name the same case.
    text = json.dumps(json.loads(json.dumps(inputs), parse_int=float), sort_keys=True)
    return f"{name}-{hashlib.sha256(text.encode()).hexdigest()[:12]}"
