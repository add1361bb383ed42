"""Orders of convergence, with coefficients far from 1. The expected orders are those of the elements."""

from pathlib import Path

import pytest

import darcyx
from support import GAS, box, make, paper, solve

WAVE = "sin(0.2*x + 0.3)*cos(0.15*y)"


def last_level(case, cells, values=None):
    return darcyx.converge(make(case, {"convergence.cells": cells} | (values or {})))[-1]


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_darcy_with_a_full_tensor_and_every_boundary_kind(cell, degree):
    d = 2 + cell.endswith("hedron")
    tensor = [[3e-5, 1e-5, 0], [1e-5, 2e-5, 5e-6], [0, 5e-6, 1e-5]]
    case = {
        "model": "darcy",
        "mesh": box([10] * d, [2] * d, cell=cell),
        "material": {"conductivity": [row[:d] for row in tensor[:d]]},
        "discretization": {"degree": degree},
        "boundary": {"xmin": {"flux": "manufactured"}, "ymax": {"head": "manufactured", "conductance": 2e-6}},
        "manufactured": {"head": f"40*{WAVE}*exp(z/20)"},
    }
    level = last_level(case, [3, 6])
    assert level["orders"]["head.L2"] > degree + 0.85
    assert level["orders"]["flux.L2"] > degree + 0.85


@pytest.mark.parametrize(
    ("model", "material", "field"),
    [
        (
            "pre-darcy",
            {"conductivity": "1e-7*(1 + t/500 + x/10)", "storage": 1e-4, "exponent": 0.3, "reference_flux": 1e-8},
            "head",
        ),
        ("isentropic-gas", GAS | {"permeability": 1e-13, "forchheimer_constant": 500}, "pressure"),
    ],
)
def test_nonlinear_models_at_degree_one(model, material, field):
    case = {
        "model": model,
        "mesh": box((10, 10), (4, 4)),
        "material": material,
        "discretization": {"degree": 1},
        "manufactured": {field: f"{1e6 if field == 'pressure' else 5}*(2 + x/5 + 0.3*{WAVE})*(1 + t/1000)"},
        "time": {"end": 100, "steps": 20, "scheme": "bdf2"},
    }
    assert last_level(case, [3, 6])["orders"][f"{field}.L2"] > 1.85


@pytest.mark.parametrize(
    ("d", "degree", "stabilization"), [(2, 0, "lifting"), (2, 1, "lifting"), (2, 2, "jump"), (3, 0, "jump")]
)
def test_unsteady_darcy(d, degree, stabilization):
    velocity = [f"1e-3*(1 + t)*{formula}" for formula in (WAVE, "cos(0.2*x + 0.1*y)", "sin(0.1*(x + z))")[:d]]
    case = {
        "model": "unsteady-darcy",
        "mesh": box([10] * d, [2] * d),
        "material": {"drag": 4e4, "inertia": 2500},
        "discretization": {"degree": degree, "stabilization": stabilization},
        "boundary": {"xmin": {"flux": "manufactured"}},
        "manufactured": {"velocity": velocity, "pressure": f"200*(1 + t)*{WAVE}"},
        "time": {"end": 1, "steps": 2},
    }
    orders = last_level(case, [4, 8] if d == 2 else [3, 6])["orders"]
    assert min(orders["pressure.L2"], orders["velocity.DG"]) > degree + 0.8


KARST = {
    "model": "stokes-darcy",
    "material": {"kinematic_viscosity": 0.02, "conductivity": 3e-3},
    "interface": {"slip": 0.3},
    "manufactured": {
        "velocity": ["sin(x + 2*y)", "cos(x*y)"],
        "kinematic_pressure": "0.1*cos(2*x - y)",
        "head": "50*sin(x)*exp(y)",
    },
}


def test_stokes_darcy_on_a_curved_interface():
    Path("disc.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Disk(2) = {0.5, 0.5, 0, 0.3};\n'
        "BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2};}; Coherence;\n"
        'Physical Surface("conduit") = {2}; Physical Surface("rock") = {3}; Mesh.ElementOrder = 2;\n'
    )
    coarse, fine = (solve(KARST | {"mesh": {"file": "disc.geo", "size": size}})["errors"] for size in (0.1, 0.05))
    assert coarse["head"]["L2"] > 6 * fine["head"]["L2"]
    assert coarse["velocity"]["H1"] > 3.3 * fine["velocity"]["H1"]


def test_stokes_darcy_in_3d():
    case = KARST | {"mesh": box((1, 1, 1), (2, 2, 2)), "regions": {"conduit": "z > 0.5"}}
    orders = last_level(case, [4, 8], {"manufactured.velocity": ["sin(x + 2*y)", "cos(x*y + z)", "sin(z - x)"]})[
        "orders"
    ]
    assert min(orders["head.L2"] - 1, orders["velocity.H1"]) > 1.8


@pytest.mark.parametrize("name", ["qian-table1", "biswas-table5.1", "cao-table2", "choi-table6.1"])
def test_bdf2_is_second_order_on_growing_steps(name):
    """Differences between runs on one mesh, so that the spatial error cancels."""
    case = paper(name, {"mesh.cells": [4, 4], "time.end": 0.4, "time.scheme": "bdf2", "probe": [{"at": [0.3, 0.45]}]})
    column = "probe1.velocity_x" if "qian" in name else "probe1.flux_x"
    runs = [darcyx.run(make(case, {"time.steps": steps, "time.growth": 4 ** (1 / steps)})) for steps in (32, 64, 128)]
    a, b, c = (run.probes[column][-1] for run in runs)
    assert 3.3 < (a - b) / (b - c) < 4.8
    assert runs[0].summary["budget"]["relative_error"] < 1e-8
