"""The container of controllers and checkpoints: a zip of .npy arrays and one JSON header.

docs/reference/formats.md describes it. Reading never unpickles, and runs no code from the file.
"""

import io
import json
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
Content = dict[str, Any]  # nested dicts, lists, numbers, strings and arrays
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


def write_archive(path: PathLike, kind: str, version: int, content: Content) -> None:
    arrays: list[np.ndarray] = []

    def refer(value: object) -> object:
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


def read_archive(path: PathLike, kind: str, version: int) -> Content:
    """What `write_archive` stored, if it is of this `kind` and no newer than `version`."""
    with open(resolved(path), "rb") as stream:
        try:
            with zipfile.ZipFile(stream) as file:
                if sum(member.file_size for member in file.infolist()) > limits.FILE_BYTES:
                    raise ValueError(f"it is past the limit of {limits.FILE_BYTES} bytes")
                text = file.read(_HEADER)
                header = json.loads(text)
                if header["format"] != kind:
                    raise ValueError(f"it holds a {header['format']}")
                if header["version"] in range(1, version + 1):
                    loaded: Content = {}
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


def _resolve(entry: Content, file: zipfile.ZipFile, loaded: Content) -> object:
    name = entry.get("$array")
    if name is None:
        return entry
    if name not in loaded:
        whole = io.BytesIO(file.read(name))  # so that its checksum is tested first
        loaded[name] = array = np.load(whole, allow_pickle=False)
        if array.dtype.kind not in "fib":
            raise ValueError(f"{name} is not an array of numbers")
        if tuple(entry.get("shape", array.shape)) != array.shape:
            raise ValueError(
                f"{name} has shape {array.shape}, and the header says {entry['shape']}"
            )
    return loaded[name]
