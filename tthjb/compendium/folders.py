"""Where the notebooks, data and figures are."""

import os
import shutil
from pathlib import Path

from ..storage.archive import atomic

_BUNDLED = Path(__file__).resolve().parent / "bundled"  # only in an installed wheel
_CHECKOUT = Path(__file__).resolve().parents[2]
_PARTS = ("notebooks", "data/published")


def _complete(folder: Path) -> bool:
    return all((folder / part).is_dir() for part in _PARTS)


def home() -> Path:
    """$TTHJB_HOME, or the nearest compendium from here upward, or the checkout, or here."""
    if chosen := os.environ.get("TTHJB_HOME"):
        return Path(chosen).resolve()
    here = Path.cwd()
    return next(filter(_complete, [here, *here.parents, _CHECKOUT]), here)


def source(part: str) -> Path:
    """The home's "notebooks" or "data/published", or else those that came with the package."""
    return (home() if _complete(home()) else _shipped()) / part


def _shipped() -> Path:
    return _BUNDLED if _BUNDLED.is_dir() else _CHECKOUT


def init(folder: Path) -> tuple[int, int]:
    """Copy the notebooks and published data, and count the files copied and those left alone."""
    copied = kept = 0
    for part in _PARTS:
        (folder / part).mkdir(parents=True, exist_ok=True)
        for file in filter(Path.is_file, (_shipped() / part).iterdir()):
            if (folder / part / file.name).exists():
                kept += 1
            else:
                with atomic(folder / part / file.name) as partial:
                    shutil.copyfile(file, partial)
                copied += 1
    return copied, kept
