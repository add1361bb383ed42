"""The package's layers, the wheel, and the manual's commands and snippets."""

import ast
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

from support import ROOT

LAYERS = "cli studies simulation report results numerics models domain assembly case formats _version".split()  # noqa: SIM905
PACKAGE = ROOT / "solvers" / "darcyx"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def nodes_of(layer):
    paths = [*(PACKAGE / layer).rglob("*.py"), *PACKAGE.glob(f"{layer}.py")]
    return [(path, node) for path in paths for node in ast.walk(ast.parse(path.read_text()))]


def imports_of(layer):
    """Each file's imports of the package, in functions too, as dotted names."""
    for path, node in nodes_of(layer):
        if isinstance(node, ast.Import | ast.ImportFrom):
            assert not getattr(node, "level", 0), f"{path} has a relative import"
            prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
            yield from ((path, prefix + name.name) for name in node.names if (prefix + name.name).startswith("darcyx."))


def test_imports_run_down_the_layout():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == set(LAYERS)
    for place, layer in enumerate(LAYERS):
        for path, name in imports_of(layer):
            assert name.split(".")[1] in LAYERS[place:], f"{path} imports {name}"


def test_the_numerics_see_models_through_the_protocol_and_set_nothing_in_them():
    seen = {name.split(".")[2] for _, name in imports_of("numerics") if name.startswith("darcyx.models.")}
    assert seen == {"protocol", "flow_state"}
    for path, node in nodes_of("numerics"):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            assert not re.search(r"\b_?model$", ast.unparse(node.value)), f"{path} sets {ast.unparse(node)}"


def test_reports_and_cases_load_no_dolfinx():
    paths = [path for layer in ("report", "case") for path in (PACKAGE / layer).glob("[a-z]*.py")]
    code = "; ".join(f"__import__('darcyx.{path.parent.name}.{path.stem}')" for path in sorted(paths))
    code += "; import sys; print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120).stdout.split()
    assert "darcyx.report.maps" in modules and not {"dolfinx", "petsc4py", "mpi4py", "ufl"} & set(modules)


def test_the_conda_environment_has_every_dependency():
    text = (ROOT / "containers" / "environment.yml").read_text().replace("python-gmsh", "gmsh").replace("-base", "")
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


def test_the_architecture_shows_a_whole_model_in_under_60_lines():
    """`test_snippets_run` runs it, with its check against a closed form."""
    (model,) = re.findall(r"```python\n(.*?)```", (ROOT / "docs" / "architecture.md").read_text(), re.DOTALL)
    assert "darcyx.register" in model and "assert" in model and len(model.splitlines()) < 60


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    assert not [
        link for link in re.findall(r"\]\(([^)#:]+)[)#]", page.read_text()) if not (page.parent / link).exists()
    ]
