"""Small specs for the tests of the language."""

from collections.abc import Mapping
from pathlib import Path

import pytest

from ppdesym.errors import SpecError
from ppdesym.language import Source, Spec, analyse, parse, read_source
from ppdesym.language.tree import Value
from ppdesym.resources import data_folder
from ppdesym.symbolic.vocabulary import VOCABULARY

GALLERY = sorted(data_folder("specs").glob("*.ppde"))


def source_of(text: str | Path) -> Source:
    return read_source(text) if isinstance(text, Path) else Source(text)


def check(text: str | Path, overrides: Mapping[str, object] | None = None, start=None, origin=None) -> Spec:
    return analyse(parse(source_of(text)), VOCABULARY, overrides, start, origin)


def heat(terminal: str = "x", more: str = "") -> str:
    return f"horizon T = 1\npath x = 1\npde u_t + u_xx = 0\nterminal u = {terminal}\n{more}\n"


def value_of(expression: str) -> Value:
    return check(heat(more=f"param value = {expression}")).parameters["value"].value


def refusal(text: str, overrides: Mapping[str, object] | None = None) -> SpecError:
    with pytest.raises(SpecError) as caught:
        check(text, overrides)
    return caught.value
