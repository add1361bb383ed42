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

import darcyx
from support import COLUMN, ROOT, save, summary_of

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def page_name(page):
    return str(page.relative_to(ROOT))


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
    code += "; darcyx.run(darcyx.load(copy_example('step-drawdown', Path())[0]), 'out'); print(problems_folder())"
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | {"PYTHONPATH": "site"},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert done.stdout.strip() == str(tmp_path / "site" / "darcyx" / "problems"), done.stderr
    assert "function togglePlay" in Path("out/report.html").read_text()  # the wheel has the report's script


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
    "page", [page for page in PAGES if re.search("```(bash|python)", page.read_text())], ids=page_name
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
    key, module = re.findall(r"```py\n(.*?)```", (ROOT / "docs" / "methods" / "architecture.md").read_text(), re.DOTALL)
    package = Path(shutil.copytree(ROOT / "solvers" / "darcyx", "darcyx"))
    schema, heading = package / "case" / "schema.py", "class Boundary(Condition):\n"
    schema.write_text(schema.read_text().replace(heading, heading + key.partition(heading)[2]))
    (package / "models" / "components" / "boundaries" / "specified_gradient.py").write_text(module)
    program, case = [sys.executable, "-m", "darcyx.cli"], [save(COLUMN), "--set", "boundary.xmin={gradient=0.02}"]
    assert "gradient 0.02" in subprocess.check_output([*program, "check", *case], text=True, timeout=300)
    subprocess.run([*program, "run", *case, "-o", "out"], check=True, timeout=300)
    assert summary_of("out")["inflow"] == pytest.approx({"xmin": 4e-7, "xmax": -4e-7})


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links_lead_somewhere(page):
    prose = re.sub("```.*?```", "", page.read_text(), flags=re.DOTALL)
    assert not [link for link in re.findall(r"\]\(([^)#:]+)[)#]", prose) if not (page.parent / link).exists()]


def test_the_excerpts_in_the_manual_are_in_the_source():
    """An excerpt may leave lines out, but those that it shows must stand in its file in that order."""
    manual = "".join(page.read_text() for page in PAGES)
    excerpts = re.findall(r"<!-- excerpt of (\S+) -->\n```py\n(.*?)```", manual, re.DOTALL)
    assert len(excerpts) == manual.count("<!-- excerpt") > 0
    for name, text in excerpts:
        source = (line.strip() for line in (ROOT / "solvers" / "darcyx" / name).read_text().splitlines())
        assert [line for line in text.splitlines() if line and line.strip() not in source] == [], name


def test_the_gallery_shows_every_example_and_every_picture_is_used():
    gallery, manual = (ROOT / "docs" / "gallery.md").read_text(), "".join(page.read_text() for page in PAGES)
    assert [
        path.stem for path in (ROOT / "problems" / "examples").glob("*.toml") if f"new {path.stem}`" not in gallery
    ] == []
    assert [path.name for path in (ROOT / "docs" / "figures").iterdir() if f"figures/{path.name})" not in manual] == []


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {darcyx.__version__}\n" in (ROOT / "CITATION.cff").read_text()
