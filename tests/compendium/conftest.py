import pytest

from tthjb.compendium.cli import main
from tthjb.compendium.store import Store


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A new compendium, as `tthjb init` makes it."""
    monkeypatch.delenv("TTHJB_HOME", raising=False)
    monkeypatch.chdir(tmp_path)
    assert main(["init", "."]) == 0
    return tmp_path


@pytest.fixture
def store(tmp_path):
    return Store(tmp_path / "results", tmp_path / "cache")
