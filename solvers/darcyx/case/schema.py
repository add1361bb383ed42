"""The sections and keys of a case file. The units, and what each model needs, are checked later by `readers`."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from darcyx.case.physics import FINITE, MODELS, NOT_NEGATIVE, POSITIVE, Bounds
from darcyx.formats.errors import CaseError, suggest

FORMAT = 1
Count = Annotated[int, Field(gt=0)]  # not by `type`, which pydantic 2.9 cannot read inside a list


def _key(description: str, default: Any = None, **constraints: Any) -> Any:
    """Return a key's declaration, with the description that the case reference shows."""
    return Field(default, description=description, **constraints)


@dataclass(frozen=True)
class Quantity:
    """Marks a key whose value is read like any other, in the unit that `Physics.unit` gives for this `name`."""

    name: str
    bounds: Bounds = FINITE


def quantities(section: type[BaseModel]) -> dict[str, Quantity]:
    """Return the keys of a section that are marked as a `Quantity`, with their marks."""
    fields = section.model_fields.items()
    return {key: mark for key, info in fields for mark in info.metadata if isinstance(mark, Quantity)}


def _choices(annotation: Any) -> list[str]:
    """Return the words that a key of this type may hold, if it is a choice."""
    if typing.get_origin(annotation) is Literal:
        return [str(choice) for choice in typing.get_args(annotation)]
    return [choice for inner in typing.get_args(annotation) for choice in _choices(inner)]


class Section(BaseModel):
    """A table of a case file, which refuses unknown keys."""

    model_config = ConfigDict(extra="forbid", defer_build=True, allow_inf_nan=False)

    @model_validator(mode="before")
    @classmethod
    def _normalize_spelling(cls, data: Any) -> Any:
        """Accept keys and choices in any letter case, and name the nearest to one that is unknown."""
        if not isinstance(data, Mapping):
            return data
        tidy = {}
        for name, item in data.items():
            key = str(name).strip().lower()
            if key not in cls.model_fields:
                raise CaseError(f"unknown key; {suggest(key, cls.model_fields)}", str(name))
            if key in tidy:
                raise CaseError("is given twice, in different letter case", key)
            choices = _choices(cls.model_fields[key].annotation)
            if isinstance(item, str) and (choices := list(MODELS) if key == "model" else choices):
                if item.strip().lower() not in choices:
                    raise CaseError(f"unknown choice '{item}'; {suggest(item, choices)}", key)
                item = item.strip().lower()
            tidy[key] = item
        return tidy


class Mesh(Section):
    box: list[list[Any]] | None = _key("Lower and upper corner, in 2D or 3D.")
    cells: list[Count] | None = _key("Cells along each axis of the box.")
    edges: list[list[Any]] | None = _key("In place of `box` and `cells`: the edges of the cells along each axis.")
    cell: Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = _key(
        "Cell shape of a box, simplices by default; or of a deck, hexahedra by default."
    )
    diagonal: Literal["right", "left", "crossed"] = _key("How the box's rectangles are cut into triangles.", "right")
    file: Any = _key("A Gmsh, XDMF or VTK file, or an Eclipse deck.")
    outline: Any = _key(
        "A polygon that Gmsh fills with triangles: its corners, or `{ file = … }` with a `layer` and a `feature`."
    )
    radius: Any = _key(
        "The outer radius of an axisymmetric mesh around the case's only well; its edge is the boundary `rim`."
    )
    surfaces: list[Any] | None = _key("Elevations from the bottom to the top, which make a 2D mesh a layered 3D one.")
    layers: Count | list[Count] = _key("Layers of cells between each two surfaces: one count, or a list.", 1)
    dolfinx: Any = _key("From Python: a `dolfinx.mesh.Mesh` in metres.")
    cell_tags: Any = _key("Its `MeshTags` of cells; each number names a region.")
    facet_tags: Any = _key("Its `MeshTags` of facets; each number names a boundary.")
    size: Any = _key(
        "Largest cell of an outline, a radial mesh or a `.geo` file; by default a twentieth of the first two."
    )
    size_at_wells: Any = _key(
        "Cell size at the wells in an outline; a hundredth of `size` by default. Also at a radial mesh's wellbore."
    )
    growth: float = _key("Metres of cell size gained per metre from a well.", 0.15, gt=0)
    unit: str = _key("Unit of the coordinates in the mesh's keys, and in files that name none.", "m")
    crs: str | int | None = _key(
        'The projected coordinate system of the model, such as `"EPSG:25832"`. Maps are reprojected to it.'
    )
    thickness: Any = _key("Thickness of a 2D or radial model, which may vary in space; 1 m by default.")
    active: Any = _key("Cells to keep: a condition, or data that is zero or missing in the others.")


class Interface(Section):
    conduit: str | list[str] = _key("The region or regions of open flow.", "conduit")
    law: Literal["beavers-joseph", "saffman"] = _key("The law of the tangential velocity.", "beavers-joseph")
    slip: Any = _key("The Beavers-Joseph coefficient α.", 1)


class Condition(Section):
    """The keys that boundaries and wells have in common."""

    head: Any = _key("Given hydraulic head.")
    pressure: Any = _key("Given pressure.")
    density: Any = _key("Given density.")
    pseudo_pressure: Any = _key("Given pseudo-pressure of a gas.")
    rate: Annotated[Any, Quantity("rate")] = _key("Total inflow; negative for extraction.")
    observed: Any = _key("Measured total inflow, for `fit`.")


class Boundary(Condition):
    where: str | None = _key("A condition on the midpoints of boundary facets, or on the points of a line.")
    at: list[Any] | None = _key("A sinkhole, spring or pump at this place in a pipe, with a `rate` or a potential.")
    path: Any = _key("A line inside the mesh, such as a river: its points, in order.")
    file: Any = _key("In place of `path`: the lines of a map, such as a GeoPackage or a shapefile.")
    layer: str | Count | None = _key("Beside `file`: the layer to read, if several hold lines.")
    kinematic_pressure: Any = _key("Given pressure over density, in a resolved conduit.")
    flux: Annotated[Any, Quantity("flux")] = _key("Inflow per area.")
    velocity: Annotated[Any, Quantity("velocity")] = _key("A velocity vector; porous media take its normal component.")
    conductance: Any = _key("Beside a potential: inflow per area, or per length of a line, over the difference.")
    bed: Any = _key("Beside a conductance: the level below which a river's loss stops growing.")
    outflow_only: bool = _key("Beside a potential: a drain, or on a pipe an overflow spring.", False)
    limit: Any = _key("Beside `at` and a `rate`: the head or pressure at which a pump is throttled, as for a well.")
    volume: Any = _key("Beside a pressure: a closed vessel of this volume, which starts at that pressure.")


class Well(Condition):
    name: str | None = _key("Its name in the results; `well1`, `well2`, … by default.")
    at: list[Any] | None = _key("Its place in 2D. In 3D, `[x, y]` is a vertical well through the whole mesh.")
    top: Any = _key("Upper end of the screen in 3D: a point, or an elevation beside `at`.")
    bottom: Any = _key("Lower end of the screen, likewise.")
    radius: Any = _key("Radius of the wellbore; needed with a given head or pressure, and with the keys below.")
    skin: Any = _key("Van Everdingen's skin factor.", 0)
    quadratic_loss: Any = _key("C in the loss C Q |Q| between the wellbore and the aquifer.", 0)
    casing_radius: Any = _key(
        "Radius of the casing in which the water level moves, which gives the wellbore its storage."
    )
    volume: Any = _key("Volume of a sealed wellbore, which stores by compression.")
    limit: Any = _key("The head or pressure in the wellbore at which its `rate` gives way, or `[floor, ceiling]`.")
    slug: Any = _key(
        "The initial rise of the head or pressure in the wellbore above the aquifer's; it needs storage.", 0
    )


class Pipe(Section):
    name: str | None = _key("Its name; `pipe1`, `pipe2`, … by default.")
    path: list[Any] | None = _key("Its points, in order.")
    file: Any = _key("In place of `path`: the lines of a map, or Survex's `.3d`.")
    layer: str | Count | None = _key("Beside `file`: the layer to read, if several hold lines.")
    nodes: Any = _key("In place of `path`: a table of stations, or a list of points.")
    links: Any = _key("Beside `nodes`: a table of the two stations of each link, or a list of pairs.")
    elevation: Any = _key("A number or a formula, in place of the points' own heights.")
    diameter: Any = _key("A number, a formula, a list with one for each link, or `{ column = … }` of its file.")
    roughness: Any = _key("Colebrook's height of the wall's roughness, likewise; smooth by default.")
    wall_conductance: Any = _key("Flow per wall area over the jump in potential, likewise; an open wall by default.")


class Leakage(Section):
    resistance: Any = _key(
        "Resistance of the aquitard, a time: inflow per area = (head above − head) / resistance.", ...
    )
    head: Any = _key("Head above the aquitard.")
    pressure: Any = _key("The same for models in pressure, whose resistance is in Pa s/m.")
    density: Any = _key("The same for models in density.")
    pseudo_pressure: Any = _key("The same for a gas.")


class Evapotranspiration(Section):
    rate: Annotated[Any, Quantity("flux", NOT_NEGATIVE)] = _key(
        "The largest loss per plan area, as a positive number.", ...
    )
    surface: Annotated[Any, Quantity("length")] = _key(
        "The land surface, at and above which the loss is that rate.", ...
    )
    extinction_depth: Annotated[Any, Quantity("length", POSITIVE)] = _key(
        "The depth below the surface at which the loss ends.", ...
    )


class Source(Section):
    rate: Annotated[Any, Quantity("source")] = _key(
        "Inflow per volume. Like `recharge`, it may be `{ polygon = …, value = … }`."
    )
    force: Any = _key("A vector added to the driving gradient; in a conduit, an acceleration.")
    recharge: Annotated[Any, Quantity("flux")] = _key(
        "Inflow per plan area: over the thickness in 2D, into the top cells in 3D."
    )
    leakage: Leakage | None = _key("Exchange with a layer above, placed like `recharge`.")
    evapotranspiration: Evapotranspiration | None = _key(
        "A loss from a water table that falls linearly with its depth."
    )


class Time(Section):
    start: Any = _key("Time of the initial state, or its date, from which times then count.", 0)
    end: Any = _key("Final time, or its date.", ...)
    step: Any = _key("Step size; the first one with `growth` or `tolerance`.")
    steps: Count | None = _key("Number of steps, in place of `step`.")
    growth: float = _key("Each step over the one before. With `step`, growth restarts when a series jumps.", 1.0, ge=1)
    scheme: Literal["euler", "bdf2"] = _key("Backward Euler, or variable-step BDF2.", "euler")
    tolerance: float | None = _key("Adapt the steps to this error per step, relative to the change so far.", gt=0, lt=1)


class Discretization(Section):
    degree: int | None = _key("Degree of the pressure or head; see the table of models.")
    penalty: Any = _key(
        "η of `unsteady-darcy`; by default it follows the drag, the inertia and the size of the domain."
    )
    stabilization: Literal["jump", "lifting"] | None = _key("The penalty of `unsteady-darcy`; `jump` by default.")


class Solver(Section):
    linear: Literal["auto", "direct", "iterative"] = _key("`auto` chooses by the size of the system.", "auto")
    tolerance: float = _key("Tolerance of the nonlinear iteration's dimensionless stopping test.", 1e-7, ge=1e-13, lt=1)
    regularization: float = _key(
        "Flux, relative to the largest, below which a pre-Darcy law is linear.", 1e-20, ge=1e-30, lt=1
    )
    max_iterations: Count = _key("Nonlinear iterations before a step counts as failed.", 100)
    petsc: dict[str, Any] = _key("PETSc options for the linear solver, such as `ksp_monitor = true`.", {})


class Probe(Section):
    name: str | None = _key("Its name in the results; `probe1`, `probe2`, … by default.")
    at: list[Any] | None = _key("Its place.")
    well: str | None = _key("In place of `at`: the well in whose wellbore it hangs.")
    pipe: str | None = _key("Beside `at`: the pipe in which it reads the potential and the `rate`.")
    observed: Any = _key("Measurements: a series, or one value for a steady run.")


class Rasters(Section):
    size: Any = _key("The width of a pixel.", ...)


class Output(Section):
    fields: bool | list[str] = _key("Write field files: true, false, or the names of some.", True)
    format: Literal["vtu", "vtkhdf"] = _key("Of the fields: a file for each frame and rank, or one for the run.", "vtu")
    every: Any = _key(
        'Write fields every so many steps, or at an interval such as `"1 h"`; about 20 frames by default.'
    )
    times: list[Any] | None = _key("Write fields at these times or dates, on which steps land.")
    units: dict[str, str] = _key(
        'For the screen and the report, such as `{ time = "d", rate = "m3/d" }`; also `length` and the fields.', {}
    )
    rasters: Rasters | None = _key("Also write the fields in plan view as GeoTIFF files.")
    report: bool = _key("Draw `fields.png` and `report.html` after a run that writes fields.", True)
    checkpoint_every: Count | None = _key("Steps between checkpoints.")
    checkpoint_interval: Any = _key("Wall-clock time between checkpoints.", 600)


class Fit(Section):
    parameters: list[str] = _key("The keys to estimate, starting from the case's values.", ..., min_length=1)
    bounds: dict[str, Any] = _key("`KEY = [lowest, highest]`.", {})
    weights: dict[str, float] = _key("Factor on the residuals of a probe, boundary or well, by its name.", {})
    max_runs: Count = _key("Stop after about this many runs.", 300)


class Convergence(Section):
    cells: list[Count | list[Count]] | None = _key("Cells of the box on each level: one count for all axes, or a list.")
    steps: list[Count] | None = _key("Time steps on each level.")


class Document(Section):
    """A whole case file."""

    format: int = _key("Version of the case format.", FORMAT, ge=1, le=FORMAT)
    title: str | None = _key("A line for the report.")
    model: str = _key("The model's name.", ..., json_schema_extra={"enum": list(MODELS)})
    law: Any = _key("From Python only: a flow law of your own.")
    parameters: dict[str, Any] = _key("Names for use in formulas.", {})
    mesh: Mesh = _key("The domain.", ...)
    regions: dict[str, str] = _key('`name = "condition"` on cell midpoints, beside the mesh file\'s groups.', {})
    material: dict[str, Any] = _key("The model's material keys; `[material.REGION]` overrides them in a region.", {})
    interface: Interface | None = _key("Between conduit and matrix, in `stokes-darcy` and `navier-stokes-darcy`.")
    boundary: dict[str, Boundary] = _key("`[boundary.NAME]`: one condition each. The rest is a no-flow boundary.", {})
    well: list[Well] = _key("`[[well]]`: a rate, or a potential with a radius.", [])
    pipe: list[Pipe] = _key("`[[pipe]]`: a conduit or a network of them, full of water.", [])
    source: Source | None = _key("Distributed sources.")
    initial: dict[str, Any] = _key("The model's fields at the start, or `steady = true`.", {})
    time: Time | None = _key("Without this section the run is steady.")
    discretization: Discretization | None = _key("The finite elements.")
    solver: Solver | None = _key("Rarely needed.")
    manufactured: dict[str, Any] = _key("Exact fields, from which sources, start and boundary data are derived.", {})
    exact: dict[str, Any] = _key("Exact fields, only compared with.", {})
    probe: list[Probe] = _key("`[[probe]]`: a point whose values are recorded at every step.", [])
    output: Output | None = _key("What is written, and when.")
    fit: Fit | None = _key("For `darcyx fit`.")
    convergence: Convergence | None = _key("For `darcyx converge`.")


def validate(data: Mapping[str, Any]) -> Document:
    """Return a case's data as a `Document`, or raise a CaseError that names the first wrong key."""
    try:
        return Document.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
    path = [f"[{part}]" if isinstance(part, int) else f".{part}" for part in error["loc"] if "[" not in str(part)]
    key = "".join(path).lstrip(".")
    cause = error.get("ctx", {}).get("error")
    if isinstance(cause, CaseError):
        raise CaseError(cause.cause, f"{key}.{cause.key}".lstrip("."))
    if error["type"] == "missing":
        raise CaseError("is missing", key)
    if error["type"] in ("model_type", "dict_type"):
        raise CaseError(f"must be a table of keys, such as [{key}], not {str(error['input'])[:60]}", key)
    if error["type"] == "list_type" and key in ("well", "pipe", "probe"):
        raise CaseError(f"needs double brackets: [[{key}]]", key)
    raise CaseError(f"{error['msg'].replace('Input should', 'must')}, not {str(error['input'])[:60]}", key)
