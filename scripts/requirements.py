"""Prints what darcyx needs beside DOLFINx, for `pip install -r`; with --oldest, at the lowest declared versions."""

import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).resolve().parents[1] / "pyproject.toml").read_text())["project"]
for line in project["dependencies"]:
    if not line.startswith("dolfinx"):
        print(line.replace(">=", "==") if "--oldest" in sys.argv else line)
