"""The `fast` extra asks for a Numba that exists for the machine and that the loader accepts."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

from ppdesym.runtime.loader import OLDEST_NUMBA

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text(encoding="utf-8"))["project"]


@pytest.mark.parametrize(
    ("system", "machine", "python", "minors"),
    [
        ("linux", "x86_64", "3.14", [62, 63, 64]),
        ("darwin", "arm64", "3.14", [62, 63, 64]),
        ("darwin", "x86_64", "3.13", [62]),
        ("darwin", "x86_64", "3.14", []),
    ],
)
def test_the_releases_of_numba_that_each_machine_may_get(system, machine, python, minors):
    environment = {"sys_platform": system, "platform_machine": machine, "python_version": python}
    wanted = [r for r in map(Requirement, PROJECT["optional-dependencies"]["fast"]) if r.marker.evaluate(environment)]
    assert [minor for r in wanted for minor in range(60, 65) if f"0.{minor}.1" in r.specifier] == minors
    assert all((0, minor) >= OLDEST_NUMBA for minor in minors)
