"""A model file: a line that names the format, a SHA-256 checksum, a JSON header, and the arrays' raw numbers.

Nothing in it is code, and reading it allocates no more than the file's own size.
"""

import hashlib
import json
import math
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, TypeVar

import numpy as np

from ppdesym.errors import InputError, printable
from ppdesym.files import write_atomically
from ppdesym.surrogate.accuracy import Accuracy
from ppdesym.surrogate.network import Encoding, Network
from ppdesym.surrogate.region import Region
from ppdesym.surrogate.request import Request
from ppdesym.tables.knots import Tabulation

FORMAT = 1

FileName = str | os.PathLike[str]
Part = TypeVar("Part", Encoding, Region, Accuracy, "Witness")

_FIRST_LINE = re.compile(rb"ppdesym model, format (\d{1,9})\r?\n")
_LONGEST_FIRST_LINE = 64
_NUMBER_TYPES = ("<f4", "<f8", "<i8")


@dataclass(frozen=True)
class Witness:
    """One past and its prediction. The spec is compiled anew on loading, and must give the same value."""

    varied: np.ndarray
    times: np.ndarray
    paths: np.ndarray
    value: np.ndarray


@dataclass(frozen=True)
class Trained:
    spec: str
    spec_name: str
    parameters: dict[str, Any]  # every one's value; for one that varies, its default
    request: Request
    network: Network
    region: Region
    accuracy: Accuracy
    witness: Witness
    tables: Mapping[str, Tabulation]  # in place of the files that the spec named


def write_model(trained: Trained, file: FileName, inputs: Iterable[FileName] = ()) -> None:
    network = trained.network
    parts = {
        "encoding": network.encoding,
        **{name: getattr(trained, name) for name in ("region", "accuracy", "witness")},
    }
    arrays = {f"{name}.{f.name}": getattr(part, f.name) for name, part in parts.items() for f in fields(part)}
    arrays |= {"output": network.output, **{f"weights.{i}": weight for i, weight in enumerate(network.weights)}}
    arrays = {
        name: array.astype("<i8" if array.dtype.kind == "i" else array.dtype.newbyteorder("<"))
        for name, array in arrays.items()
    }
    summary = {name: value if math.isfinite(value) else None for name, value in trained.accuracy.summary().items()}
    header = {
        **{name: getattr(trained, name) for name in ("spec", "spec_name", "parameters")},
        "request": asdict(trained.request),
        "accuracy": summary,
        "tables": {
            name: {
                "knots": [each.tolist() for each in table.knots],
                "values": table.values.tolist(),
                "has_dates": table.has_dates,
            }
            for name, table in trained.tables.items()
        },
        "arrays": [[name, array.dtype.str, array.shape] for name, array in arrays.items()],
    }
    body = b"".join([json.dumps(header).encode(), b"\n", *(array.tobytes() for array in arrays.values())])
    head = f"ppdesym model, format {FORMAT}\n{hashlib.sha256(body).hexdigest()}\n"
    write_atomically(file, head.encode() + body, inputs)


def read_model(file: FileName) -> Trained:
    if not isinstance(file, str | os.PathLike):
        raise InputError(f"a model is loaded from a file's name, not from a {type(file).__name__}")
    try:
        with open(file, "rb") as stream:
            _check_format(file, stream.readline(_LONGEST_FIRST_LINE))
            checksum, _, body = stream.read().partition(b"\n")
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise unusable(file, getattr(error, "strerror", None) or str(error)) from None
    if checksum != hashlib.sha256(body).hexdigest().encode():
        raise unusable(
            file, "it is truncated or damaged (its checksum is wrong); copy it again, as binary, or train again"
        )
    try:
        return _parse(body)
    except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
        raise unusable(file, "its contents are not those of a model; train again") from None


def unusable(file: FileName, reason: str) -> InputError:
    return InputError(printable(f"cannot load the model {os.fspath(file)}: {reason}"))


def _check_format(file: FileName, line: bytes) -> None:
    if not (found := _FIRST_LINE.fullmatch(line)):
        cut = f"ppdesym model, format {FORMAT}".encode().startswith(line)
        what = "it is empty or truncated" if cut else "it is not a ppdesym model"
        raise unusable(file, f"{what}; make one with `ppdesym train SPEC -o MODEL`")
    if (version := int(found[1])) > FORMAT:
        raise unusable(
            file, f"it has format {version}, from a newer ppdesym; this one reads up to {FORMAT}, so upgrade"
        )


def _parse(body: bytes) -> Trained:
    line, _, numbers = body.partition(b"\n")
    header, arrays, offset = json.loads(line), {}, 0
    for name, kind, shape in header["arrays"]:
        if kind not in _NUMBER_TYPES:
            raise ValueError(kind)
        arrays[name] = np.frombuffer(numbers, kind, math.prod(shape), offset).reshape(shape).copy()
        offset += arrays[name].nbytes

    def part(name: str, kind: type[Part]) -> Part:
        return kind(*(arrays[f"{name}.{field.name}"] for field in fields(kind)))

    weights = tuple(array for name, array in arrays.items() if name.startswith("weights."))
    request = dict(header["request"])
    for kind in ("vary", "range"):
        request[kind] = {name: (float(low), float(high)) for name, (low, high) in request[kind].items()}
    return Trained(
        str(header["spec"]),
        str(header["spec_name"]),
        dict(header["parameters"]),
        Request(**request),
        Network(part("encoding", Encoding), weights, arrays["output"]),
        part("region", Region),
        part("accuracy", Accuracy),
        part("witness", Witness),
        {name: _table(**table) for name, table in header.get("tables", {}).items()},
    )


def _table(knots: list[Any], values: list[Any], has_dates: bool) -> Tabulation:
    return Tabulation(tuple(np.array(each, float) for each in knots), np.array(values, float), bool(has_dates))
