"""The reference cases in data/cases.toml, as keywords for `Problem.solve`."""

import shlex
import tomllib
from dataclasses import dataclass
from pathlib import Path

DATA = Path(__file__).parents[1] / "data"


@dataclass(frozen=True)
class Case:
    group: str
    name: str
    label: str
    options: dict
    value: float
    rtol: float
    slack: float  # the reference's own uncertainty
    extras: dict


def _options(arguments):
    words, options = shlex.split(arguments), {}
    for flag, text in zip(words[::2], words[1::2], strict=True):
        if flag == "--set":
            options.setdefault("params", {}).update([text.split("=")])
        elif flag == "--history":
            options["history"] = DATA / "histories" / Path(text).name
        else:
            options[flag[2:]] = text if flag == "--scheme" else float(text)
    return options


def load_cases(*groups):
    return [
        Case(
            case["group"],
            name := Path(case["spec"]).stem,
            f"{name} {case.get('args', '')}".strip(),
            _options(case.get("args", "")),
            case["value"],
            case["rtol"],
            case.get("slack", 0) + 1e-8 * abs(case["value"]),
            {key: case[key] for key in ("z", "gradient", "iterates") if key in case},
        )
        for case in tomllib.loads((DATA / "cases.toml").read_text())["case"]
        if case["group"] in groups
    ]
