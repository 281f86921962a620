"""The container of controllers and checkpoints: a zip of .npy arrays and one JSON header.

docs/formats.md describes it. Reading never unpickles, and runs no code from the file.
"""

import io
import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ..arguments import limits

PathLike = str | os.PathLike[str]
_HEADER = "header.json"


class Damaged(ValueError):
    """A file cannot be read, and no later release could read it either."""


def locate(path: PathLike) -> Path:
    """The file that `path` means: ~ is the home folder, and a symbolic link is followed."""
    return Path(os.path.realpath(Path(path).expanduser()))


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """A name to write to. The file appears at `path` whole or not at all, and keeps its mode."""
    path = locate(path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is a folder or a device; give the name of a file")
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


def write(path: PathLike, kind: str, version: int, content: dict[str, Any]) -> None:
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
    if len(header) + sum(a.nbytes + 128 for a in arrays) > limits.FILE_BYTES:
        raise ValueError(f"{path} would be past the limit of {limits.FILE_BYTES} bytes")
    with atomic(path) as partial, zipfile.ZipFile(partial, "w") as file:
        file.writestr(zipfile.ZipInfo(_HEADER), header, zipfile.ZIP_DEFLATED)
        for i, array in enumerate(arrays):
            with file.open(f"{i}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, (1, 0), allow_pickle=False)


def read(path: PathLike, kind: str, version: int) -> dict[str, Any]:
    """What `write` stored, if it is of this `kind` and no newer than `version`."""
    with open(locate(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as file:
                if sum(member.file_size for member in file.infolist()) > limits.FILE_BYTES:
                    raise ValueError(f"it is past the limit of {limits.FILE_BYTES} bytes")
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
