"""The files of controllers and checkpoints, which docs/reference/formats.md describes."""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from .. import optional
from ..arguments import checks, matrices
from ..standard.actuator import Actuator
from ..standard.units import Units
from ..tensor.linalg import Array
from ..tensor.train import TT
from .forms import Continued, Form, Polynomial, Quadratic, Stabilised
from .report import Report

# The container of controllers and checkpoints: a zip of .npy arrays and one JSON header.
#
# docs/reference/formats.md describes it. Reading never unpickles, and runs no code from the file.


PathLike = str | os.PathLike[str]
_HEADER = "header.json"


class Damaged(ValueError):
    """A file cannot be read, and no later release could read it either."""


def resolved(path: PathLike) -> Path:
    """The file that `path` means: ~ is the home folder, and a symbolic link is followed."""
    return Path(os.path.realpath(Path(path).expanduser()))


def require_writable(path: Path) -> None:
    """Renaming would replace a file even if it is read-only."""
    if path.exists():
        path.open("r+b").close()


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A name to write to. The file appears at `path` whole or not at all, and keeps its mode."""
    path = resolved(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device; give the name of a file")
    require_writable(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name[:50]}.{uuid.uuid4().hex}.partial")
    try:
        partial.touch(0o600 if path.exists() else 0o666)
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, partial)
        partial.replace(path)
    except OSError as error:  # a full disk names no file
        if error.errno is not None and error.filename in (None, partial, str(partial)):
            error.filename = str(path)
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_archive(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
    """Store nested dicts, lists, numbers, strings and arrays."""
    arrays: list[Any] = []

    def refer(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"cannot store a {type(value)}")
        arrays.append(value)
        return {"$array": f"{len(arrays) - 1}.npy", "shape": value.shape}

    header = json.dumps({"format": kind, "version": version, **content}, default=refer)
    if len(header) + sum(a.nbytes + 128 for a in arrays) > checks.FILE_BYTES:
        raise ValueError(f"{path} would be past the limit of {checks.FILE_BYTES} bytes")
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as file:
        file.writestr(zipfile.ZipInfo(_HEADER), header, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with file.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read_archive(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """What `write_archive` stored, if it is of this `kind` and no newer than `version`."""
    with open(resolved(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as file:
                if sum(member.file_size for member in file.infolist()) > checks.FILE_BYTES:
                    raise ValueError(f"it is past the limit of {checks.FILE_BYTES} bytes")
                text = file.read(_HEADER)
                header = json.loads(text)
                if header["format"] != kind:
                    raise ValueError(f"it holds a {header['format']}")
                if header["version"] in range(1, version + 1):
                    loaded: dict[str, Any] = {}
                    return json.loads(text, object_hook=lambda d: _resolve(d, file, loaded))
                newer = int(header["version"])
        except Exception as error:  # damage can surface as any error of zip, JSON or NumPy
            raise Damaged(
                f"{path} is not a {kind} file, or is truncated or damaged: {error}"
            ) from None
    raise ValueError(
        f"{path} has format version {newer}, and this tthjb reads 1 to {version}. "
        "Upgrade tthjb to open a newer file"
    )


def _resolve(entry: dict[str, Any], file: zipfile.ZipFile, loaded: dict[str, Any]) -> Any:
    name = entry.get("$array")
    if name is None:
        return entry
    if name not in loaded:
        with io.BytesIO(file.read(name)) as member:  # whole, so that its checksum is tested first
            np.lib.format.read_magic(member)
            shape, fortran, dtype = np.lib.format.read_array_header_1_0(member)
            data = member.read()
        if dtype.kind not in "fib" or math.prod(shape) * dtype.itemsize != len(data):
            raise ValueError(f"{name} is not a whole array of numbers")
        if tuple(entry.get("shape", shape)) != shape:
            raise ValueError(f"{name} has shape {shape}, and the header says {entry['shape']}")
        order: Any = "F" if fortran else "C"
        loaded[name] = np.frombuffer(data, dtype).reshape(shape, order=order).copy(order="K")
    return loaded[name]


# The controller file, which docs/reference/formats.md describes.


FORMAT, VERSION = "tthjb controller", 6
Parts = tuple[Form, Actuator, str, Units, Report]
_FORMS = {form.kind: form for form in (Quadratic, Polynomial, Continued, Stabilised)}


def content(
    form: Form, g: Actuator, constraint: str, units: Units, report: Report
) -> dict[str, Any]:
    actuator = {"offset": g.offset, "slope": g.slope, "general": g.function is not None}
    return {
        "value": _flatten(form),
        "actuator": actuator | ({} if g.samples is None else {"samples": g.samples}),
        "constraint": constraint,
        "units": asdict(units),
        "report": asdict(report),
    }


def write(path: PathLike, parts: Parts) -> None:
    write_archive(path, FORMAT, VERSION, content(*parts))


def read(path: PathLike, as_law: Callable[..., Any]) -> Any:
    """The schedule in the file, or what `as_law` makes of its `Parts`."""
    stored = read_archive(path, FORMAT, VERSION)
    try:
        if "schedule" in stored:
            return optional.get("a stored schedule")(stored["schedule"])
        return as_law(*rebuild(_from_version_1(stored) if stored["version"] == 1 else stored))
    except (KeyError, TypeError, ValueError, IndexError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged {FORMAT} file: {error!r}") from None


def _from_version_1(content: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has V in the user's coordinates and one γ, which becomes the input's scale."""
    g, penalty, value = content["actuator"], content["penalty"], content["value"]
    # It does not record shapes, so a train of one core shows no cut in its degree but here.
    degree = content["report"]["details"].get("n")
    for part, n in ((value, degree), (value.get("steering"), degree), (value.get("rest"), 7)):
        if part and n and "train" in part and part["train"][0].shape[1] != n:
            raise ValueError(f"a train lacks some of its {n} polynomials")
    d, m = g["offset"].shape
    size = checks.positive("gamma", penalty["gamma"]) ** -0.5
    bound = np.full(m, np.inf) if penalty["u_max"] is None else penalty["u_max"]
    none = np.zeros(0, dtype=np.intp)
    units = Units(np.zeros(d), np.ones(d), none, np.zeros(m), size * np.eye(m), -bound, bound, 1, 1)
    scaled = {name: None if g[name] is None else size * g[name] for name in ("offset", "slope")}
    changes = {"actuator": g | scaled, "constraint": penalty["constraint"], "units": asdict(units)}
    return content | changes


def _flatten(value: Any) -> Any:
    if hasattr(value, "kind"):
        parts = {f.name: _flatten(getattr(value, f.name)) for f in fields(value)}
        return {"kind": value.kind} | {name: p for name, p in parts.items() if p is not None}
    if isinstance(value, tuple):
        return {"kind": "list", "items": [*map(_flatten, value)]}
    return value.cores if isinstance(value, TT) else value


def _unflatten(part: Any) -> Any:
    if isinstance(part, dict) and part["kind"] == "list":
        return tuple(map(_unflatten, part["items"]))
    if isinstance(part, dict):
        kind = _FORMS.get(part["kind"]) or optional.form(part["kind"])
        return kind(**{name: _unflatten(item) for name, item in part.items() if name != "kind"})
    if isinstance(part, list):
        return TT([checks.array("train", core) for core in part])
    return checks.array("value", part)


def rebuild(content: dict[str, Any]) -> Parts:
    g = content["actuator"]
    stored = content["units"]
    form = _unflatten(content["value"])
    offset = checks.array("actuator", g["offset"])
    (d, m), projection = offset.shape, stored.get("projection")
    states = d if projection is None else len(stored["equilibrium"])
    slope = None if g["slope"] is None else checks.shaped("slope", g["slope"], (d, d, m))
    if (samples := g.get("samples")) is not None:
        x = checks.states("samples", samples[0], d)
        samples = x, checks.shaped("samples", samples[1], (len(x), d, m))
    form.check(d)
    ends = [checks.shaped(name, stored[name], (m,), infinite=True) for name in ("u_min", "u_max")]
    units = Units(
        checks.shaped("equilibrium", stored["equilibrium"], (states,)),
        checks.positives("scale", stored["scale"], d, "state"),
        checks.indices("angles", stored["angles"], states),
        checks.shaped("trim", stored["trim"], (m,)),
        checks.shaped("mixing", stored["mixing"], (m, m)),
        *matrices.input_bounds(ends[0], ends[1], m),
        checks.positive("time", stored["time"]),
        checks.positive("cost", stored["cost"]),
        None if projection is None else checks.shaped("projection", projection, (d, states)),
    )
    return (
        form,
        Actuator(offset, slope, _missing_actuator if g["general"] else None, samples),
        checks.choice("constraint", content["constraint"], ("tanh", "clip")),
        units,
        read_report(content["report"]),
    )


def read_report(stored: dict[str, Any]) -> Report:
    return Report(**{**stored, "ranks": tuple(stored["ranks"])})


def _missing_actuator(x: Array) -> Array:
    raise ValueError(
        "this law's actuator g(x) is neither constant nor affine, so its file does not hold it. "
        "Use tthjb.load(path, problem)"
    )
