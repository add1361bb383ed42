"""The wheel, and the manual's commands and snippets."""

import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import jsonschema
import pytest

from support import COLUMN, ROOT, save, summary_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def test_the_conda_environment_has_every_dependency():
    text = (ROOT / "containers" / "environment.yml").read_text()
    text = text.replace("python-gmsh", "gmsh").replace("python-tzdata", "tzdata").replace("-base", "")
    needed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    assert [line for line in needed if f"- {line}\n" not in text] == needed[:1]  # the wheel


def test_a_wheel_runs_an_example_outside_the_checkout(tmp_path):
    for name in ("solvers", "problems"):
        shutil.copytree(ROOT / name, f"source/{name}", ignore=shutil.ignore_patterns("*.egg-info", "__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, "source")
    install = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--quiet",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
        "--target",
        "site",
        "./source",
    ]
    subprocess.run(install, check=True, timeout=300)
    code = "import darcyx; from darcyx.case.shipped import *"
    code += "; darcyx.run(darcyx.load(copy_example('dam', Path())[0])); print(problems_folder())"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": "site"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout.strip() == str(tmp_path / "site" / "darcyx" / "problems"), done.stderr


def test_the_reference_is_current():
    assert (
        subprocess.run([sys.executable, ROOT / "scripts" / "write_reference.py", "--check"], timeout=60).returncode == 0
    )


def test_the_json_schema_accepts_the_shipped_cases():
    schema = json.loads((ROOT / "docs" / "case.schema.json").read_text())
    for path in (ROOT / "problems").rglob("*.toml"):
        jsonschema.validate(tomllib.loads(path.read_text()), schema)
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"model": "darcy", "mesh": {"cels": [1, 1]}}, schema)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if re.search("```(bash|python)", page.read_text())], ids=lambda page: page.name
)
def test_snippets_run(page):
    """In order, in one folder. Blocks marked `console` need a cluster, a container or many minutes."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    script = ""
    for language, text in re.findall(r"```(\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        if language == "toml" and (name := re.match(r"# (\S+\.toml)\n", text)):
            Path(name[1]).write_text(text)
        elif language == "bash":
            subprocess.run(["bash", "-ec", text], env=environment, check=True, timeout=400)
        elif language == "python":
            script += text
    subprocess.run([sys.executable, "-c", script], check=True, timeout=400)


def test_the_architectures_new_boundary_condition_works_in_a_copy_of_the_package():
    """A gradient of 0.02 into the column's 2 m² end, with K = 1e-5 m/s, brings 4e-7 m³/s by Darcy's law."""
    key, module = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(), re.DOTALL)
    package = Path(shutil.copytree(ROOT / "solvers" / "darcyx", "darcyx"))
    schema, heading = package / "case" / "schema.py", "class Boundary(Condition):\n"
    schema.write_text(schema.read_text().replace(heading, heading + key.partition(heading)[2]))
    (package / "models" / "components" / "boundaries" / "specified_gradient.py").write_text(module)
    program, case = [sys.executable, "-m", "darcyx.cli"], [save(COLUMN), "--set", "boundary.xmin={gradient=0.02}"]
    assert "gradient 0.02" in subprocess.check_output([*program, "check", *case], text=True, timeout=300)
    subprocess.run([*program, "run", *case, "-o", "out"], check=True, timeout=300)
    assert summary_of("out")["inflow"] == pytest.approx({"xmin": 4e-7, "xmax": -4e-7})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert not [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ]
