"""A FEniCSx user's own mesh, functions and models. Run as a script, the checks of meshes use all ranks."""

import darcyx.assembly

# isort: split
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from mpi4py import MPI

from support import CHANNEL, COLUMN, TRANSIENT, make, python, solve

WORLD = MPI.COMM_WORLD


def column(cell="triangle", ghosts="shared_facet", comm=WORLD, corner=(0, 0)):
    """COLUMN's cells. The ends have the tags 1 and 2, and the halves 7 and 8."""
    kind, options = mesh.CellType[cell], {"ghost_mode": mesh.GhostMode[ghosts]}
    if cell in ("triangle", "quadrilateral"):
        cells = mesh.create_rectangle(comm, [corner, np.add(corner, (10, 2))], (10, 2), kind, **options)
    else:
        cells = mesh.create_box(comm, [(0, 0, 0), (10, 2, 1)], (10, 2, 1), kind, **options)
    dim = cells.topology.dim
    ends = mesh.locate_entities_boundary(cells, dim - 1, lambda x: np.isclose(np.abs(x[0] - corner[0] - 5), 5))
    tags = {}
    for key, d, found, first in (
        ("facet_tags", dim - 1, np.sort(ends), 1),
        ("cell_tags", dim, np.arange(cells.topology.index_map(dim).size_local, dtype=np.int32), 7),
    ):
        cells.topology.create_connectivity(d, dim)
        right = mesh.compute_midpoints(cells, d, found)[:, 0] > corner[0] + 5
        tags[key] = mesh.meshtags(cells, d, found, (first + right).astype(np.int32))
    return {"dolfinx": cells, **tags}


def function(cells, element, formula):
    made = fem.Function(fem.functionspace(cells, element))
    made.interpolate(formula)
    return made


LAYERS = {
    "material": {"conductivity": 1e-5, "8": {"conductivity": 3e-5}},
    "boundary": {"1": {"head": 1}, "2": {"head": 0}},
    "probe": None,
}
IN_SERIES = pytest.approx(2 / (5 / 1e-5 + 5 / 3e-5), rel=1e-8)  # the area over the sum of the resistances


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
def test_tags_name_regions_and_boundaries_and_results_are_on_the_same_mesh(cell):
    own = column(cell)
    result = darcyx.run(make(COLUMN, LAYERS | {"mesh": own}))
    assert result.summary["inflow"]["1"] == IN_SERIES
    assert result.fields["head"].function_space.mesh is own["dolfinx"]


@pytest.mark.parametrize("ghosts", ["none", "shared_facet"])
@pytest.mark.parametrize("model", ["darcy", "pre-darcy", "isentropic-gas", "unsteady-darcy"])
def test_a_model_gives_on_an_own_mesh_what_it_gives_on_a_box(model, ghosts):
    wells = {} if model == "unsteady-darcy" else {"well": [{"name": "w", "at": [5.2, 1.1], "rate": -1e-9}]}
    own, box = (solve(TRANSIENT[model], wells | more) for more in ({"mesh": column(ghosts=ghosts)}, {}))
    assert own["inflow"] == pytest.approx(box["inflow"], rel=1e-6)
    name = next(iter(box["units"]))
    assert own["probes"]["p"][name] == pytest.approx(box["probes"]["p"][name], rel=1e-6)


def test_a_conduit_on_an_own_mesh():
    cells = mesh.create_rectangle(WORLD, [(0, -4e-3), (1e-2, 1e-3)], (6, 10))
    assert solve(CHANNEL, {"mesh": {"dolfinx": cells}})["inflow"] == pytest.approx(solve(CHANNEL)["inflow"], rel=1e-7)


def test_meshes_that_cannot_serve_as_they_are_get_copied():
    summary = solve(COLUMN, LAYERS | {"mesh": column(corner=(5e5, 5.5e6))})
    assert summary["inflow"]["1"] == IN_SERIES and any("far from the origin" in note for note in summary["notes"])
    assert solve(COLUMN, LAYERS | {"mesh": column(comm=MPI.COMM_SELF)})["inflow"]["1"] == IN_SERIES
    whole = column()["dolfinx"]
    half = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] < 5.01))[0]
    assert solve(COLUMN, {"mesh": {"dolfinx": half}})["inflow"]["xmin"] == pytest.approx(4e-6, rel=1e-8)


@pytest.mark.parametrize("same_mesh", [True, False])
def test_functions_as_materials_and_boundary_values(same_mesh):
    own = column()
    cells = own["dolfinx"] if same_mesh else mesh.create_rectangle(WORLD, [(-1, -1), (11, 3)], (6, 3))
    # h = x + 2y solves the equation with any uniform tensor.
    head = function(cells, ("P", 1), lambda x: x[0] + 2 * x[1])
    tensor = function(cells, ("DG", 0, (2, 2)), lambda x: np.outer([3e-5, 1e-5, 1e-5, 2e-5], np.ones(x.shape[1])))
    probe = solve(COLUMN, {"mesh": own, "material.conductivity": tensor, "boundary": {"rest": {"head": head}}})[
        "probes"
    ]
    assert probe["p"]["head"] == pytest.approx(4.7) and probe["p"]["flux"] == pytest.approx([-5e-5, -5e-5])
    layers = function(cells, ("DG", 0), lambda x: np.where(x[0] < 5, 1e-5, 3e-5))
    assert solve(COLUMN, {"mesh": own, "material.conductivity": layers})["inflow"]["xmin"] == IN_SERIES


def test_a_result_starts_the_next_run_also_on_a_map():
    moved = {"mesh.box": [[5e5, 5.5e6], [5e5 + 10, 5.5e6 + 2]], "probe": None}
    steady = darcyx.run(make(COLUMN, moved))
    later = solve(TRANSIENT["darcy"], moved | {"initial": {"head": steady.fields["head"]}, "time.end": 1})
    assert later["inflow"] == pytest.approx(steady.summary["inflow"], rel=1e-6)


def test_on_two_ranks():
    assert python(__file__, ranks=2).count("all hold") == 2


def test_a_run_on_own_objects_is_written_estimated_and_resumed():
    own = column()
    storage = function(own["dolfinx"], ("P", 1), lambda x: 1e-4 * (1 + x[0]))
    case = make(TRANSIENT["darcy"], LAYERS | {"mesh": own, "material.storage": storage, "output.report": True})
    whole = darcyx.run(case, estimate=True).summary
    assert 0 < whole["accuracy"]["inflow.1"] < 0.1 * whole["inflow"]["1"]
    with darcyx.Simulation(case, "out") as simulation:
        next(iter(simulation))
    assert darcyx.run(case, "out", resume=True).summary["inflow"] == pytest.approx(whole["inflow"], rel=1e-9)


def test_wrong_objects_are_refused():
    own, other = column(), column()
    small = mesh.create_unit_square(WORLD, 2, 2)
    for values, cause in (
        ({"mesh": {"dolfinx": "column.msh"}}, "must be a dolfinx.mesh.Mesh"),
        ({"mesh": own | {"facet_tags": other["facet_tags"]}}, "mesh.facet_tags.*on the mesh"),
        ({"mesh": own | {"cell_tags": own["facet_tags"]}}, "mesh.cell_tags.*dimension 2"),
        ({"mesh": own | {"unit": "ft"}}, "in metres"),
        ({"mesh": {"dolfinx": mesh.create_unit_interval(WORLD, 3)}}, "of one of: triangle"),
        ({"material.conductivity": function(small, ("P", 1), lambda x: 1 + x[0])}, "does not reach"),
        ({"material.conductivity": function(own["dolfinx"], ("P", 1), lambda x: 5 - x[0])}, "must be positive"),
        ({"material.conductivity": ufl.SpatialCoordinate(small)[0]}, "interpolate it"),
    ):
        with pytest.raises(darcyx.CaseError, match=cause):
            solve(COLUMN, values)


@darcyx.register("exponential")
class Exponential(darcyx.FormModel):
    keys = {"length": darcyx.Property("m")}  # noqa: RUF012

    def flux(self, h):
        return -self.material["conductivity"] * ufl.exp(h / self.material["length"]) * ufl.grad(h)

    def residual(self, h, v):
        return -ufl.dot(self.flux(h), ufl.grad(v)) * self.dx


@darcyx.register("cubic")
class Cubic(darcyx.MixedFlow):
    keys = {"critical_flux": darcyx.Property("m/s")}  # noqa: RUF012

    def law(self, q, speed):
        return (1 + (speed / self.material["critical_flux"]) ** 2) * q


@pytest.mark.parametrize("timing", [None, {"end": 4e4, "steps": 20}])
def test_registered_models(timing):
    """Kirchhoff's transform gives q = K λ (e^(h₁/λ) - 1)/L for the first. The second has q = q_c at K Δh/L = 2 q_c."""
    values = {"model": "exponential", "material.length": "50 cm", "mesh.cells": [40, 2], "time": timing}
    summary = solve(COLUMN, values | {"discretization.degree": 2})
    assert summary["inflow"]["xmin"] == pytest.approx(2 * 1e-5 * 0.5 * np.expm1(2) / 10, rel=1e-5)
    summary = solve(COLUMN, {"model": "cubic", "material.critical_flux": 5e-7, "time": timing})
    assert summary["inflow"]["xmin"] == pytest.approx(1e-6, rel=1e-6)


def test_a_constant_head_well_in_a_form_model_warns():
    well = [{"name": "w", "at": [5.2, 1.1], "radius": 0.05, "head": -1}]
    summary = solve(COLUMN, {"model": "exponential", "material.length": 1, "well": well})
    assert any("well w has the conductance that Darcy's law" in warning for warning in summary["warnings"])


def test_a_built_in_name_cannot_be_taken():
    with pytest.raises(ValueError, match="not built in"):
        darcyx.register("darcy")


@pytest.mark.parametrize("model", TRANSIENT)
def test_the_forms_vanish_at_the_solution_when_dolfinx_assembles_them(model):
    with darcyx.Simulation(make(TRANSIENT[model])) as simulation:
        next(iter(simulation))
        forms = simulation.forms
        residuals = forms.residual if isinstance(forms.residual, list) else [forms.residual]
        compiled = [fem.form(residual, entity_maps=forms.entity_maps) for residual in residuals]

        def inner_rows():
            """Away from the outer boundary, where unknowns may be held."""
            for form, unknown in zip(compiled, forms.unknowns, strict=True):
                space = unknown.function_space
                rim = []
                if space.mesh.topology.dim == 2:
                    space.mesh.topology.create_connectivity(1, 2)
                    rim = fem.locate_dofs_topological(space, 1, mesh.exterior_facet_indices(space.mesh.topology))
                yield np.abs(np.delete(fem.assemble_vector(form).array.reshape(-1, space.dofmap.bs), rim, axis=0)).max()

        solved, kept = list(inner_rows()), [unknown.x.array.copy() for unknown in forms.unknowns]
        for unknown in forms.unknowns:
            unknown.x.array[:] *= np.random.default_rng(0).uniform(0.9, 1.1, unknown.x.array.size)
        assert np.all(np.array(solved) < 1e-5 * np.array(list(inner_rows())))
        for unknown, values in zip(forms.unknowns, kept, strict=True):
            unknown.x.array[:] = values


if __name__ == "__main__":
    for shape in ("quadrilateral", "tetrahedron"):
        test_tags_name_regions_and_boundaries_and_results_are_on_the_same_mesh(shape)
    for name in ("darcy", "pre-darcy", "unsteady-darcy"):
        for mode in ("none", "shared_facet"):
            test_a_model_gives_on_an_own_mesh_what_it_gives_on_a_box(name, mode)
    test_a_conduit_on_an_own_mesh()
    test_meshes_that_cannot_serve_as_they_are_get_copied()
    test_functions_as_materials_and_boundary_values(True)
    test_functions_as_materials_and_boundary_values(False)
    test_a_result_starts_the_next_run_also_on_a_map()
    test_registered_models(None)
    print("all hold")


def test_the_forms_say_what_they_hold_fixed(caplog):
    well = {"name": "w", "at": [4.3, 1.2], "radius": 0.01}
    for given, frozen in (({"head": 0}, []), ({"rate": -1e-6}, ["well.w"])):
        with darcyx.Simulation(make(COLUMN, {"well": [well | given]})) as simulation:
            next(iter(simulation))
            assert list(simulation.forms.frozen) == list(simulation.forms.frozen) == frozen
        assert caplog.text.count("Jacobian is not that of the whole problem") == len(frozen)
