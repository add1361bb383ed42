"""Wells with a given potential, on meshes whose cells are a thousand times as wide as the wellbore."""

import math

import closed_forms
import numpy as np
import pytest
from pytest import approx

import darcyx
from references import axisymmetric_inflow, axisymmetric_well
from support import box, command, make, save, solve, summary_of

RADIUS = 0.1
PLAN = {"model": "darcy", "mesh": box((1000, 1000), (10, 10)), "material": {"conductivity": 1e-6}}


def thiem(conductivity, point, axis=None):
    """The cone around a line as a formula that is zero on the wellbore, and the inflow per length that goes with it."""
    across = np.eye(2) if axis is None else np.linalg.svd(np.array([axis]))[2][1:]
    values, vectors = np.linalg.eigh(across @ conductivity @ across.T)
    stretch = (values / math.sqrt(values.prod())) ** -0.5
    offsets = [f"({name} - {at})" for name, at in zip("xyz", point, strict=False)]
    rows = (vectors * stretch).T @ across
    squares = " + ".join(f"({' + '.join(f'{w}*{x}' for w, x in zip(row, offsets, strict=True))})^2" for row in rows)
    return f"log(max(sqrt({squares})/{RADIUS * stretch.mean()}, 1))", -2 * math.pi * math.sqrt(values.prod())


def turned(angle):
    cosine, sine = math.cos(angle), math.sin(angle)
    along = np.outer([cosine, sine], [cosine, sine])
    return 1e-8 * np.eye(2) + 99e-8 * along


@pytest.mark.parametrize("at", [(500, 500), (550, 500), (567, 433)], ids=["vertex", "edge", "inside"])
@pytest.mark.parametrize("angle", [0, 0.6])
@pytest.mark.parametrize(
    "values",
    [
        {},
        {"mesh.cell": "quadrilateral"},
        {"discretization.degree": 1},
        {"mesh": {"outline": [[0, 0], [1000, 0], [1000, 1000], [0, 1000]]}},
    ],
    ids=["triangles", "quadrilaterals", "degree 1", "graded outline"],
)
def test_thiem_at_anisotropy_100(values, angle, at):
    cone, inflow = thiem(turned(angle), at)
    well = {"name": "w", "at": at, "radius": RADIUS, "head": 0}
    case = PLAN | {"material": {"conductivity": turned(angle)}, "well": [well], "boundary": {"rest": {"head": cone}}}
    assert solve(case, values)["inflow"]["w"] == approx(inflow, rel=0.01)


@pytest.mark.parametrize("width", [0.2, 0.7, 2, 2.5])
@pytest.mark.parametrize("conductivity", [np.eye(2) * 1e-6, np.diag([9e-6, 1e-6])], ids=["isotropic", "anisotropic"])
def test_thiem_in_cells_about_as_wide_as_the_well(conductivity, width):
    """`width` is in radii. At 2 and 2.5, Peaceman's index of the cell that holds the well is negative."""
    outwards = np.cumsum([0.5, *np.maximum(1, 1.2 ** np.arange(-7, 12))]) * width * RADIUS
    edges = [*-outwards[::-1], *outwards]
    cone, inflow = thiem(conductivity, (0, 0))
    well = {"name": "w", "at": (0, 0), "radius": RADIUS, "head": 0}
    case = PLAN | {"mesh": {"edges": [edges, edges], "cell": "quadrilateral"}, "well": [well]}
    summary = solve(case | {"material": {"conductivity": conductivity}, "boundary": {"rest": {"head": cone}}})
    assert summary["inflow"]["w"] == approx(inflow, rel=0.01)


@pytest.mark.parametrize("width", [5.3, 1.3])
def test_thiem_through_an_aquitard_in_tetrahedra_about_as_wide_as_the_well(width):
    """`width` is in radii. Each layer takes its own share of the flow, so their transmissivities add up."""
    steps = width * RADIUS * 1.4 ** np.arange(6)
    edges = [*-np.cumsum([0.3 * steps[0], *steps])[::-1], *np.cumsum([0.7 * steps[0], *steps])]
    cone, inflow = thiem(np.eye(2) * 1e-6, (0, 0))
    case = PLAN | {
        "mesh": {"edges": [edges, edges, [0, 6, 12, 18]], "cell": "tetrahedron"},
        "material": {"conductivity": "where(z > 6 and z < 12, 1e-8, 1e-6)"},
        "boundary": {side: {"head": cone} for side in ("xmin", "xmax", "ymin", "ymax")},
        "well": [{"name": "w", "at": (0, 0), "radius": RADIUS, "head": 0}],
    }
    assert solve(case)["inflow"]["w"] == approx(inflow * (12 + 0.06), rel=0.01)


@pytest.mark.parametrize(("model", "degree"), [("unsteady-darcy", 0), ("unsteady-darcy", 1), ("stokes-darcy", 2)])
def test_thiem_in_the_other_models(model, degree, tmp_path):
    draw = closed_forms.Draw("well", model, degree=degree, anisotropy=100, fineness=0.5)
    assert closed_forms.outcome(draw, tmp_path)[0] < 0.01


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
def test_a_tilted_well_in_flat_cells(cell):
    top, bottom = np.array([540.0, 470, 20]), np.array([470.0, 510, 0])
    conductivity = np.diag([1e-6, 1e-6, 1e-8])
    cone, inflow = thiem(conductivity, top, top - bottom)
    case = {
        "model": "darcy",
        "mesh": box((1000, 1000, 20), (8, 8, 4), cell=cell),
        "material": {"conductivity": conductivity},
        "well": [{"name": "w", "top": top, "bottom": bottom, "radius": RADIUS, "head": 0}],
        "boundary": {"rest": {"head": cone}},
    }
    assert solve(case)["inflow"]["w"] == approx(inflow * np.linalg.norm(top - bottom), rel=0.01)


@pytest.mark.parametrize("at", [(0, 0), (0, 500), (20, 30)], ids=["in a corner", "on a wall", "near a corner"])
def test_closed_walls_mirror_the_well(at):
    images = [(i * at[0], j * at[1]) for i in (1, -1) for j in (1, -1)]
    cone = {"head": " + ".join(f"log(sqrt((x - {x})^2 + (y - {y})^2))" for x, y in images)}
    well = {"name": "w", "at": at, "radius": RADIUS, "head": sum(math.log(math.dist(at, p) or RADIUS) for p in images)}
    summary = solve(PLAN | {"well": [well], "boundary": {"xmax": cone, "ymax": cone}})
    assert summary["inflow"]["w"] == approx(-2e-6 * math.pi, rel=0.01)


def test_a_well_beside_a_river():
    """Forchheimer's image well: Q = 2πK Δh / ln(2 d / r), 5 m from the bank in cells of 100 m."""
    cone = "log(sqrt((x - 5)^2 + (y - 470)^2)/sqrt((x + 5)^2 + (y - 470)^2))"
    well = {"name": "w", "at": [5, 470], "radius": RADIUS, "head": math.log(RADIUS / 10)}
    summary = solve(PLAN | {"well": [well], "boundary": {"xmin": {"head": 0}, "rest": {"head": cone}}})
    assert summary["inflow"]["w"] == approx(-2e-6 * math.pi, rel=0.01)


def test_a_horizontal_well_in_a_thin_aquifer():
    """Parallel flow from both sides, and the convergence ln(b / (2π r sin(πz/b))) / 2π onto the wellbore."""
    resistance = 500 / (2 * 10) + math.log(10 / (2 * math.pi * RADIUS * math.sin(0.3 * math.pi))) / (2 * math.pi)
    case = PLAN | {
        "mesh": box((1000, 400, 10), (11, 4, 2), cell="hexahedron"),
        "well": [{"name": "w", "top": [500, 0, 3], "bottom": [500, 400, 3], "radius": RADIUS, "head": 1}],
        "boundary": {"xmin": {"head": 0}, "xmax": {"head": 0}},
    }
    assert solve(case)["inflow"]["w"] == approx(1e-6 * 400 / resistance, rel=0.01)


def layered(cell, contrast, bottom, top):
    return {
        "model": "darcy",
        "mesh": box((1000, 1000, 50), (9, 9, 10), cell=cell),
        "material": {"conductivity": f"1e-6*where(z > 20 and z < 30, 1, {contrast})"},
        "well": [{"name": "w", "at": [507, 503], "top": top, "bottom": bottom, "radius": RADIUS, "head": 1}],
        "boundary": {side: {"head": 0} for side in ("xmin", "xmax", "ymin", "ymax")},
        "output": {"fields": False},
    }


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize(("contrast", "bottom", "top"), [(1, 20, 30), (1, 22.3, 24.1), (1e-3, 20, 30), (0.1, 12, 50)])
def test_partial_penetration_in_a_uniform_medium_and_between_aquitards(cell, contrast, bottom, top):
    """A square acts like a circle of 0.5394 times its side."""
    expected = axisymmetric_inflow(
        lambda z: np.where(abs(z - 25) < 5, 1e-6, 1e-6 * contrast), bottom, top, 50, 539.4, RADIUS
    )
    assert solve(layered(cell, contrast, bottom, top))["inflow"]["w"] == approx(expected, rel=0.04)


@pytest.mark.parametrize("cell", ["tetrahedron", "hexahedron"])
@pytest.mark.parametrize(
    ("contrast", "bottom", "top", "within"),
    [(1e-3, 20, 30, 0.005), (0.04, 20, 30, 0.015), (1e-3, 17, 33, 0.005), (1e-3, 25, 30, 0.03)],
    ids=["whole", "leaky", "into the aquitards", "half"],
)
def test_the_cone_between_aquitards(cell, contrast, bottom, top, within):
    """Against finite volumes in r and z.

    The cells are 111 m wide, and the leaky aquifer leaks within a fifth of that.
    """
    inflow, head = axisymmetric_well(
        lambda z: np.where(abs(z - 25) < 5, 1e-6, 1e-6 * contrast), bottom, top, 50, 539.4, RADIUS
    )
    places = [(2, 28), (20, 28), (60, 28), (130, 28), (20, 36)]
    probes = [{"at": [500 + 0.8 * r, 500 + 0.6 * r, z]} for r, z in places]
    summary = solve(layered(cell, contrast, bottom, top), {"well.w.at": [500, 500], "probe": probes})
    assert summary["inflow"]["w"] == approx(inflow, rel=within / 2)
    found = [probe["head"] for probe in summary["probes"].values()]
    assert found[:-1] == approx([head(*place) for place in places[:-1]], rel=within)
    assert any(warning.startswith("probe.probe5 lies in an aquitard") for warning in summary["warnings"])


def test_a_probe_in_a_cone_that_milder_layers_bend_is_warned_of():
    summary = solve(layered("hexahedron", 0.1, 20, 30), {"probe": [{"at": [520, 510, 26]}, {"at": [900, 500, 26]}]})
    assert [warning.split(",")[0] for warning in summary["warnings"]] == [
        "probe.probe1 lies in layers that bend the cone of depression of well.w"
    ]


def test_a_well_through_a_bed_that_is_left_out():
    """Thiem's formula for the two aquifers that remain, 40 m in all."""
    case = layered("hexahedron", 1, 0, 50)
    summary = solve(case, {"mesh.active": "z < 20 or z > 30"})
    assert summary["inflow"]["w"] == approx(2e-6 * math.pi * 40 / math.log(539.4 / RADIUS), rel=0.01)


@pytest.mark.parametrize("screen", [(0.1, 12, 28), (1e-3, 20, 30)], ids=["partial", "between aquitards"])
def test_the_index_is_the_same_on_three_ranks(screen):
    case = layered("tetrahedron", *screen) | {"probe": [{"name": "p", "at": [520, 490, 24]}]}
    command("run", save(case), ranks=3)
    spread, alone = summary_of("case.out"), solve(case)
    assert spread["inflow"] == approx(alone["inflow"], rel=1e-6)
    assert spread["probes"]["p"]["head"] == approx(alone["probes"]["p"]["head"], rel=1e-6)


def test_a_checkpoint_with_regular_cells_in_an_anisotropic_medium_resumes(monkeypatch):
    """Release 0.1 meshed every outline regularly."""
    values = {
        "mesh": {"outline": [[0, 0], [100, 0], [100, 100], [0, 100]], "size": 20},
        "material": {"conductivity": turned(0.3), "storage": 1e-5},
        "boundary.xmin.head": 1,
        "time": {"end": 1e6, "step": 2.5e5},
    }
    with monkeypatch.context() as earlier:
        earlier.setattr("darcyx.case.readers.problem.aligned_with_anisotropy", lambda outline, _: outline)
        darcyx.run(make(PLAN, values | {"time.end": 5e5}), "out")
        whole = solve(PLAN, values)
    assert darcyx.run(make(PLAN, values), "out", resume=True).summary["inflow"] == approx(whole["inflow"], rel=1e-9)
    assert solve(PLAN, values)["cells"] != whole["cells"]
