"""The rules of the package's structure: which way imports run, and what each layer may touch."""

import ast
import graphlib
import re
import subprocess
import sys

import pytest

from support import ROOT

LAYERS = "cli studies simulation report results transport numerics models domain assembly case formats _version".split()  # noqa: SIM905
PACKAGE = ROOT / "solvers" / "darcyx"
TREES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text()
    )
    for path in PACKAGE.rglob("*.py")
}


def nodes_of(layer):
    modules = [module for module in TREES if module.split(".")[1:2] == [layer]]
    return [(module, node) for module in modules for node in ast.walk(TREES[module])]


def imported_modules(tree):
    """Return the package's modules that a file imports: at its top, in functions, and under TYPE_CHECKING."""
    names = set()
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, "relative imports would escape these tests"
            submodules = (f"{node.module}.{item.name}" for item in node.names)
            names |= {name if name in TREES else node.module for name in submodules}
        elif isinstance(node, ast.Import):
            names |= {item.name for item in node.names}
    return names & set(TREES)


IMPORTS = {module: imported_modules(tree) for module, tree in TREES.items()}


def test_imports_run_down_the_layers():
    assert {path.stem for path in PACKAGE.iterdir()} - {"__init__", "__pycache__", "py"} == set(LAYERS)
    for module, imported in IMPORTS.items():
        allowed = LAYERS[LAYERS.index(module.split(".")[1]) :] if "." in module else LAYERS
        assert not [name for name in imported - {"darcyx"} if name.split(".")[1] not in allowed], module


def test_no_modules_import_each_other():
    graphlib.TopologicalSorter(IMPORTS).prepare()


def test_a_cycle_under_type_checking_would_be_seen():
    hidden = ast.parse("if TYPE_CHECKING:\n    from darcyx.models.discretisations.model import Model")
    imports = IMPORTS | {"darcyx.models.components.context": imported_modules(hidden)}
    with pytest.raises(graphlib.CycleError):
        graphlib.TopologicalSorter(imports).prepare()


def test_components_know_no_model():
    for module, imported in IMPORTS.items():
        if module.startswith("darcyx.models.components"):
            assert not [name for name in imported if name.startswith("darcyx.models.discretisations")], module


def test_the_numerics_see_models_through_the_protocol_and_set_nothing_in_them():
    imported = {name for module in IMPORTS if module.startswith("darcyx.numerics") for name in IMPORTS[module]}
    assert {name.split(".")[2] for name in imported if name.startswith("darcyx.models.")} == {"protocol", "flow_state"}
    for module, node in nodes_of("numerics"):
        if isinstance(node, ast.Attribute) and isinstance(node.ctx, ast.Store):
            assert not re.search(r"\b_?model$", ast.unparse(node.value)), f"{module} sets {ast.unparse(node)}"


@pytest.mark.parametrize("layer", ["cli", "studies", "report", "results", "domain"])
def test_no_private_attributes_of_other_objects_are_used(layer):
    uses = [
        f"{module}: {ast.unparse(node)}"
        for module, node in nodes_of(layer)
        if isinstance(node, ast.Attribute) and re.match(r"_[a-z]", node.attr)
        if ast.unparse(node.value) not in ("self", "cls", "os") and node.attr != "_cpp_object"  # DOLFINx's own
    ]
    assert not uses


def test_reports_and_cases_load_no_dolfinx():
    modules = [module for module in TREES if module.startswith(("darcyx.report.", "darcyx.case."))]
    code = "; ".join(f"__import__('{module}')" for module in modules) + "; import sys; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120).stdout.split()
    assert "darcyx.report.maps" in loaded and not {"dolfinx", "petsc4py", "mpi4py", "ufl"} & set(loaded)


def test_the_command_loads_no_slow_library_before_it_needs_one():
    """`main` must also set the number of threads before NumPy loads."""
    code = "import sys, darcyx.cli.main; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=120).stdout.split()
    assert "click" in loaded and not {"numpy", "pydantic"} & set(loaded)
