import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """The working folder, with two specs and a history."""
    shutil.copy(ROOT / "specs" / "lookback.ppde", tmp_path / "call.ppde")
    shutil.copy(ROOT / "specs" / "seasoned_lookback.ppde", tmp_path / "put.ppde")
    shutil.copy(ROOT / "tests" / "data" / "histories" / "dates.csv", tmp_path / "prices.csv")
    monkeypatch.chdir(tmp_path)
    return tmp_path
