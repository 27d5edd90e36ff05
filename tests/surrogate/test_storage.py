import hashlib
import json
import os
import pickle

import numpy as np
import pytest
from commands import run

from ppdesym import InputError, Surrogate


def test_models_in_the_first_format_keep_their_predictions(models):
    for case in json.loads((models / "predictions.json").read_text()):
        found = Surrogate.load(models / case["model"]).predict(**case["query"])
        for name in ("value", "gradient", "error"):
            assert np.allclose(getattr(found, name), case[name], rtol=1e-5, atol=1e-7), (case["model"], name)


def test_saving_and_loading_change_nothing(operators, tmp_path):
    operators.save(tmp_path / "copy")
    copy = Surrogate.load(tmp_path / "copy")
    assert (copy.predict(at=0.6), copy.accuracy, str(copy)) == (
        operators.predict(at=0.6),
        operators.accuracy,
        str(operators),
    )


def test_the_header_is_readable_json(models):
    first, _, header, _ = (models / "lookback.model").read_bytes().split(b"\n", 3)
    header = json.loads(header)
    assert first == b"ppdesym model, format 1"
    assert "running_max(S) - S" in header["spec"] and header["parameters"]["r"] == 0.1
    assert header["request"]["vary"] == {"sigma": [0.2, 0.4]} and 0 < header["accuracy"]["relative_l2"] < 0.005


def rewritten(content, old, new):
    """With a right checksum."""
    first, _, body = content.split(b"\n", 2)
    assert old in body
    body = body.replace(old, new, 1)
    return b"\n".join([first, hashlib.sha256(body).hexdigest().encode(), body])


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda content: b"", "empty or truncated"),
        (lambda content: content[:10], "empty or truncated"),
        (lambda content: content[:50], "truncated or damaged"),
        (lambda content: content[:-1], "truncated or damaged"),
        (lambda content: content[:9000] + bytes([content[9000] ^ 1]) + content[9001:], "truncated or damaged"),
        (lambda content: pickle.dumps({"weights": [1.0]}), "not a ppdesym model"),
        (lambda content: b"horizon T = 1\n", "not a ppdesym model"),
        (lambda content: content.replace(b"format 1", b"format 2", 1), "format 2, from a newer ppdesym"),
        (lambda content: rewritten(content, b'"<f8"', b'"|O8"'), "not those of a model"),
        (lambda content: rewritten(content, b'"arrays"', b'"others"'), "not those of a model"),
        (lambda content: rewritten(content, b"running_max(S) - S", b"running_min(S) - S"), "does not reproduce"),
        (lambda content: rewritten(content, b"running_max(S) - S", b"S"), "does not reproduce"),
    ],
)
def test_a_bad_file_is_refused_with_the_reason(models, tmp_path, spoil, reason):
    (tmp_path / "bad").write_bytes(spoil((models / "lookback.model").read_bytes()))
    status, out, err = run("predict", tmp_path / "bad")
    assert (status, out) == (2, "") and reason in err


def test_what_is_no_file_is_refused(tmp_path):
    for name in (tmp_path, tmp_path / "missing", "a\0b", 3):
        with pytest.raises(InputError, match="model"):
            Surrogate.load(name)


def test_a_failed_save_leaves_the_old_file(lookback, tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    (tmp_path / "model").write_text("old")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(InputError, match="No space left"):
        lookback.save(tmp_path / "model")
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
