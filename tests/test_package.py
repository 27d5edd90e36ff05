"""What the package ships and what it imports. `.ci/run` installs the wheel for real."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

import ppdesym
from ppdesym.resources import data_folder

ROOT = Path(__file__).resolve().parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
EXTRAS = ("numba", "llvmlite", "matplotlib", "jax", "optax", "dask", "distributed", "pandas", "polars")


def test_the_wheel_holds_the_code_the_grammar_and_the_gallery():
    shipped = {Path(file.distribution_path) for file in WheelBuilder(str(ROOT)).recurse_included_files()}
    code = {file.relative_to(ROOT) for file in ROOT.glob("ppdesym/**/*.py")}
    data = {
        "ppdesym/_data" / file.relative_to(ROOT) for name in ("grammar", "specs") for file in ROOT.glob(f"{name}/*")
    }
    assert code | data <= shipped
    assert {file.parts[0] for file in shipped} == {"ppdesym"}


def test_an_editable_install_reads_the_live_grammar_and_gallery():
    assert [data_folder(name) for name in ("grammar", "specs")] == [ROOT / "grammar", ROOT / "specs"]


def test_every_dependency_is_imported_somewhere():
    imported = set()
    for file in ROOT.glob("ppdesym/**/*.py"):
        source = file.read_text(encoding="utf-8")
        imported.update(re.findall(r"""(?:\bimport|\bfrom|find_spec\(|import_module\()\s*["']?(\w+)""", source))
    assert {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in PROJECT["dependencies"]} <= imported


def test_the_public_names_exist():
    assert [name for name in ppdesym.__all__ if not hasattr(ppdesym, name)] == []


def test_the_commands_need_no_extra(tmp_path):
    script = f"""
import sys
sys.modules.update(dict.fromkeys({EXTRAS}))
from ppdesym.cli import main
lines = "examples --copy .", "compile asian.ppde -o kernels.py", "solve lookback.ppde", "solve hjb.ppde --backend numba"
print([main(line.split()) for line in lines])
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True, encoding="utf-8")
    assert done.stdout.splitlines()[-1:] == ["[0, 0, 0, 2]"], done.stderr
    assert ".[fast]" in done.stderr
