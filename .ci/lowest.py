"""Prints pip constraints that hold each library that users install to the lowest version in pyproject.toml."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text(encoding="utf-8"))["project"]
extras = [lines for name, lines in project["optional-dependencies"].items() if name not in ("dev", "bench")]
for line in sorted({line for lines in (project["dependencies"], *extras) for line in lines}):
    bound = re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)[^;]*(;.*)?", line)
    if bound is None:
        raise SystemExit(f"{line} declares no lowest version")
    print(f"{bound[1]}=={bound[2]}{bound[3] or ''}")
