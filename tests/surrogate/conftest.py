from pathlib import Path

import pytest

from ppdesym import Surrogate


@pytest.fixture(scope="session")
def models():
    """Files in format 1. Never write them again: every later release must open them as they are."""
    return Path(__file__).parent / "models"


@pytest.fixture(scope="session")
def lookback(models):
    """specs/seasoned_lookback.ppde, with sigma from 0.2 to 0.4."""
    return Surrogate.load(models / "lookback.model")


@pytest.fixture(scope="session")
def operators(models):
    """A problem with every kind of input."""
    return Surrogate.load(models / "operators.model")
