"""The sections and keys of a case file. The units, and what each model needs, are checked later by `readers`."""

import typing
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from darcyx.case.physics import FINITE, MODELS, NOT_NEGATIVE, POSITIVE, Bounds
from darcyx.formats.errors import CaseError, suggest

FORMAT = 1
_PSEUDO_PRESSURE_UNIT = "Pa kg/m³; Pa/s in `real-gas`"
Count = Annotated[int, Field(gt=0)]  # not by `type`, which pydantic 2.9 cannot read inside a list


def _key(description: str, default: Any = None, symbol: str = "", unit: str = "", **constraints: Any) -> Any:
    """Return a key's declaration, with what the manual's reference shows of it.

    A physical quantity has a `symbol` in LaTeX, and the `unit` of a bare number, which is "1" for a pure number.
    """
    if unit:
        constraints["json_schema_extra"] = {"symbol": symbol, "unit": unit}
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
    box: list[list[Any]] | None = _key("The lower and the upper corner of a box, in 2D or 3D.", symbol="x", unit="m")
    cells: list[Count] | None = _key("The number of cells along each axis of the box.")
    edges: list[list[Any]] | None = _key(
        "The positions of the cells' edges along each axis, in place of `box` and `cells`.", symbol="x_i", unit="m"
    )
    cell: Literal["triangle", "quadrilateral", "tetrahedron", "hexahedron"] | None = _key(
        "The shape of the cells. By default, a box has triangles or tetrahedra, and an Eclipse deck has hexahedra."
    )
    diagonal: Literal["right", "left", "crossed"] = _key("How the box's rectangles are cut into triangles.", "right")
    file: Any = _key("A mesh file of Gmsh, XDMF or VTK, or an Eclipse deck.")
    outline: Any = _key(
        "A polygon that Gmsh fills with triangles. Give its corners, or a map as `{ file, layer, feature }`.",
        symbol="x",
        unit="m",
    )
    radius: Any = _key(
        "The outer radius of a radial mesh around the case's only well. That edge is the boundary `rim`.",
        symbol="R",
        unit="m",
    )
    surfaces: list[Any] | None = _key(
        "Elevations from the bottom to the top, which make a 2D mesh a layered 3D one.", symbol="z_i", unit="m"
    )
    layers: Count | list[Count] = _key("The number of layers of cells between each two surfaces, or a list of them.", 1)
    dolfinx: Any = _key("From Python only: a `dolfinx.mesh.Mesh` in metres.")
    cell_tags: Any = _key("The `MeshTags` of that mesh's cells. Each number names a region.")
    facet_tags: Any = _key("The `MeshTags` of that mesh's facets. Each number names a boundary.")
    size: Any = _key(
        "The largest cell of an outline, a radial mesh or a `.geo` file. For the first two, the default is a twentieth"
        " of their extent.",
        symbol=r"\Delta x",
        unit="m",
    )
    size_at_wells: Any = _key(
        "The cell size at the wells of an outline or a radial mesh."
        " In an outline, the default is a hundredth of `size`.",
        symbol=r"\Delta x_w",
        unit="m",
    )
    growth: float = _key(
        "How much the cell size grows for each metre of distance from a well.", 0.15, r"d \Delta x / dr", "1", gt=0
    )
    unit: str = _key("The unit of the coordinates in the mesh's keys, and in files that name no unit.", "m")
    crs: str | int | None = _key(
        'The projected coordinate system of the model, such as `"EPSG:25832"`. Maps are reprojected to it.'
    )
    thickness: Any = _key(
        "The thickness of a 2D or radial model, which may vary in space. The default is 1 m.", symbol="b", unit="m"
    )
    active: Any = _key("The cells to keep: a condition, or data that are zero or missing in the other cells.")


class Interface(Section):
    conduit: str | list[str] = _key("The name of the region that is the conduit, or a list of them.", "conduit")
    law: Literal["beavers-joseph", "saffman"] = _key("The law of the slip along the interface.", "beavers-joseph")
    slip: Any = _key("The slip coefficient of Beavers and Joseph.", 1, r"\alpha", "1")


class Condition(Section):
    """The keys that boundaries and wells have in common."""

    head: Any = _key("A constant or time-varying hydraulic head.", symbol="h", unit="m")
    pressure: Any = _key("A given pressure, in a case that is written in pressure.", symbol="p", unit="Pa")
    density: Any = _key("A given density, for a gas or for `pre-darcy` in density.", symbol=r"\rho", unit="kg/m³")
    pseudo_pressure: Any = _key("A given pseudo-pressure of a gas.", symbol="u", unit=_PSEUDO_PRESSURE_UNIT)
    rate: Annotated[Any, Quantity("rate")] = _key(
        "The total inflow, which is negative for pumping.", symbol="Q", unit="m³/s"
    )
    concentration: Any = _key(
        "The concentration of the water that enters. The default is 0.", symbol=r"c_\text{in}", unit="kg/m³"
    )
    observed: Any = _key(
        "The measured total inflow, as a record or as one value for the last time. With"
        ' `field = "concentration"`, it is the concentration of the water that leaves.',
        symbol=r"Q_\text{obs}",
        unit="m³/s",
    )


class Boundary(Condition):
    where: str | None = _key("A condition that selects boundary facets by their midpoints, or a part of a line.")
    at: list[Any] | None = _key(
        "The place of a sinkhole, spring or pump on a pipe. It needs a `rate` or a head.", symbol="x", unit="m"
    )
    path: Any = _key("The points of a line inside the mesh, such as a river, in order.", symbol="x", unit="m")
    file: Any = _key("A map, such as a GeoPackage or a shapefile, whose lines take the place of `path`.")
    layer: str | Count | None = _key("The layer of that map, if several hold lines.")
    kinematic_pressure: Any = _key(
        "A given pressure divided by the density, in a resolved conduit.", symbol="p", unit="m²/s²"
    )
    flux: Annotated[Any, Quantity("flux")] = _key("The inflow per area.", symbol="q_n", unit="m/s")
    velocity: Annotated[Any, Quantity("velocity")] = _key(
        "A velocity vector. A porous medium takes only its normal component.", symbol=r"\mathbf{v}", unit="m/s"
    )
    conductance: Any = _key(
        "The inflow per area, or per length of a line, for each metre by which the given head exceeds the aquifer's.",
        symbol="C",
        unit="1/s, or m/s for a line",
    )
    bed: Any = _key(
        "The bottom of a river's bed. Once the aquifer's head is below it, the river's loss stops growing.",
        symbol="z_b",
        unit="m",
    )
    outflow_only: bool = _key(
        "Water may only leave. This makes a drain, a seepage face, or on a pipe an overflow spring.", False
    )
    limit: Any = _key(
        "The head at which a pump in a pipe is throttled, as for a well.", symbol=r"h_\text{lim}", unit="m"
    )
    volume: Any = _key(
        "Makes a pressure boundary a closed vessel of this volume, which starts at that pressure.",
        symbol="V",
        unit="m³",
    )
    fixed_concentration: Any = _key(
        "A concentration that is held on the boundary, so that solute also enters by dispersion.",
        symbol="c_0",
        unit="kg/m³",
    )


class Well(Condition):
    name: str | None = _key("The well's name in the results. The defaults are `well1`, `well2`, and so on.")
    at: list[Any] | None = _key(
        "The well's position. In 3D, `[x, y]` alone is a vertical well through the whole mesh.", symbol="x", unit="m"
    )
    top: Any = _key(
        "The upper end of the screen in 3D: a point, or an elevation if `at` is given.",
        symbol=r"z_\text{top}",
        unit="m",
    )
    bottom: Any = _key("The lower end of the screen, in the same form.", symbol=r"z_\text{bottom}", unit="m")
    radius: Any = _key(
        "The radius of the wellbore. A given head or pressure needs it, and so do all the keys below.",
        symbol="r_w",
        unit="m",
    )
    skin: Any = _key("Van Everdingen's skin factor.", 0, "s", "1")
    quadratic_loss: Any = _key(
        "The well-loss coefficient. Times the square of the flow, it is a loss of head at the wellbore.",
        0,
        "C",
        "s²/m⁵",
    )
    casing_radius: Any = _key(
        "The radius of the casing in which the water level moves, which gives the wellbore its storage.",
        symbol="r_c",
        unit="m",
    )
    volume: Any = _key("The volume of a sealed wellbore, which stores fluid by compression.", symbol="V", unit="m³")
    limit: Any = _key(
        "The head in the wellbore at which the `rate` is throttled, or `[floor, ceiling]`.",
        symbol=r"h_\text{lim}",
        unit="m",
    )
    slug: Any = _key(
        "How far the head in the wellbore starts above the aquifer's. The wellbore must have storage.", 0, "H_0", "m"
    )


class Pipe(Section):
    name: str | None = _key("The pipe's name. The defaults are `pipe1`, `pipe2`, and so on.")
    path: list[Any] | None = _key("The points of the pipe, in order.", symbol="x", unit="m")
    file: Any = _key("A map or a Survex `.3d` file, whose lines take the place of `path`.")
    layer: str | Count | None = _key("The layer of that map, if several hold lines.")
    nodes: Any = _key(
        "The stations of a network, as a table or a list of points, in place of `path`.", symbol="x", unit="m"
    )
    links: Any = _key("The two stations of each link of that network, as a table or a list of pairs.")
    elevation: Any = _key("A number or a formula that replaces the points' own elevations.", symbol="z", unit="m")
    diameter: Any = _key(
        "The diameter: a number, a formula, a list with a value for each link, or `{ column = … }`.",
        symbol="D",
        unit="m",
    )
    roughness: Any = _key(
        "The roughness height in Colebrook's formula, in the same forms. The default is a smooth wall.",
        symbol="k_s",
        unit="m",
    )
    wall_conductance: Any = _key(
        "The flow per wall area for each metre of head difference, in the same forms."
        " By default the wall has no resistance.",
        symbol="c_w",
        unit="1/s",
    )
    dispersivity: Any = _key(
        "The dispersivity of a solute along the conduit. The default is that of a straight pipe, 0.4 diameters.",
        symbol=r"\alpha_c",
        unit="m",
    )


class Leakage(Section):
    resistance: Any = _key(
        "The aquitard's thickness divided by its vertical hydraulic conductivity. The inflow per area is the head"
        " difference divided by this.",
        ...,
        "c",
        "s",
    )
    head: Any = _key("The hydraulic head on the other side of the aquitard.", symbol="h_a", unit="m")
    pressure: Any = _key(
        "The pressure there, in a case that is written in pressure. The resistance is then in Pa s/m.",
        symbol="p_a",
        unit="Pa",
    )
    density: Any = _key("The density there, in a case that is written in density.", symbol=r"\rho_a", unit="kg/m³")
    pseudo_pressure: Any = _key("The pseudo-pressure there, for a gas.", symbol="u_a", unit=_PSEUDO_PRESSURE_UNIT)
    concentration: Any = _key(
        "The concentration of the water that leaks in, in place of that of `[source]`.", symbol="c_a", unit="kg/m³"
    )


class Evapotranspiration(Section):
    rate: Annotated[Any, Quantity("flux", NOT_NEGATIVE)] = _key(
        "The largest loss per area in plan view, as a positive number.", ..., "E_0", "m/s"
    )
    surface: Annotated[Any, Quantity("length")] = _key(
        "The elevation of the land surface. At and above it, the loss has its largest rate.", ..., "z_s", "m"
    )
    extinction_depth: Annotated[Any, Quantity("length", POSITIVE)] = _key(
        "The depth below the surface at which the loss ends.", ..., "d", "m"
    )


class Source(Section):
    rate: Annotated[Any, Quantity("source")] = _key(
        "An inflow per volume. Like `recharge`, it may be limited to an area by `{ polygon = …, value = … }`.",
        symbol="s",
        unit="1/s",
    )
    force: Any = _key(
        "A vector that is added to the driving gradient. In a resolved conduit it is an acceleration.",
        symbol=r"\mathbf{f}",
        unit="1; Pa/m in pressure; m/s² in a conduit",
    )
    recharge: Annotated[Any, Quantity("flux")] = _key(
        "An inflow per area in plan view. It is spread over the thickness in 2D, and enters at the top in 3D.",
        symbol="R",
        unit="m/s",
    )
    leakage: Leakage | None = _key("The flow through an aquitard. It enters where recharge does.")
    evapotranspiration: Evapotranspiration | None = _key(
        "A loss from a water table, which falls linearly with the water table's depth."
    )
    concentration: Any = _key(
        "The concentration of the water that these sources bring. The default is 0.",
        symbol=r"c_\text{in}",
        unit="kg/m³",
    )


class Time(Section):
    start: Any = _key("The time of the initial state. If it is a date, all other times count from it.", 0, "t_0", "s")
    end: Any = _key("The final time, or its date.", ..., r"t_\text{end}", "s")
    step: Any = _key(
        "The length of the time steps. With `growth` or `tolerance`, it is that of the first step.",
        symbol=r"\Delta t",
        unit="s",
    )
    steps: Count | None = _key("The number of steps, in place of `step`.")
    growth: float = _key(
        "The ratio of each step to the one before. With `step`, the steps start small again whenever a series jumps.",
        1.0,
        r"\Delta t_{n+1} / \Delta t_n",
        "1",
        ge=1,
    )
    scheme: Literal["euler", "bdf2"] = _key("Backward Euler, of first order, or BDF2, of second order.", "euler")
    tolerance: float | None = _key(
        "Adapts the steps to this error in each step, relative to the largest change so far.",
        symbol=r"\varepsilon_t",
        unit="1",
        gt=0,
        lt=1,
    )


class TransportMedium(Section):
    """The keys of [transport] that a region can override."""

    porosity: Any = _key(
        "The effective porosity, which is that of the mobile water. The default is the `porosity` of `[material]`.",
        symbol=r"\theta",
        unit="1",
    )
    dispersivity: Any = _key(
        "`[longitudinal, transverse, vertical]`. By default, the transverse one is a tenth of the first, and the"
        " vertical one equals the transverse.",
        symbol=r"\alpha_L, \alpha_T, \alpha_V",
        unit="m",
    )
    diffusion: Any = _key(
        "The diffusion coefficient in the pore water, with the tortuosity. The default is 0.", symbol="D_m", unit="m²/s"
    )
    retardation: Any = _key("The retardation factor of linear sorption. The default is 1.", symbol="R", unit="1")
    decay: Any = _key(
        "The rate of first-order decay of the dissolved and the sorbed solute, which is ln 2 over the half-life.",
        symbol=r"\lambda",
        unit="1/s",
    )
    initial: Any = _key("The concentration at the start. The default is 0.", symbol="c_i", unit="kg/m³")
    immobile_porosity: Any = _key(
        "The share of the volume that holds water which does not flow.", symbol=r"\theta_\text{im}", unit="1"
    )
    exchange_rate: Any = _key(
        "The flow of solute into the immobile water, per volume of the medium and difference of concentration.",
        symbol=r"\zeta",
        unit="1/s",
    )


class Transport(TransportMedium):
    time: Time | None = _key(
        "The keys of `[time]`, for transport in a steady flow. Only `end` is needed. With neither this nor `[time]`,"
        " the transport is steady."
    )
    age: bool = _key("Whether to compute the field `age`, the mean time since the water entered.", False)
    capture: str | list[str] = _key(
        "Wells and boundaries that get a field `capture.NAME`: the probability that the water leaves by them.", []
    )
    degree: int = _key(
        "The polynomial degree in a cell. With 1, a large mesh needs far less time and memory, but plumes spread more.",
        2,
        ge=1,
        le=2,
    )
    regions: dict[str, TransportMedium] = _key(
        "The properties of single regions. `[transport.REGION]` is short for `[transport.regions.REGION]`.", {}
    )

    @model_validator(mode="before")
    @classmethod
    def _gather_regions(cls, data: Any) -> Any:
        """Move each table that has no key's name, and holds properties of the medium, into `regions`."""
        if not isinstance(data, Mapping):
            return data
        regions = {
            name: item
            for name, item in data.items()
            if str(name).lower() not in cls.model_fields
            and isinstance(item, Mapping)
            and {str(key).lower() for key in item} & set(TransportMedium.model_fields)
        }
        rest = {name: item for name, item in data.items() if name not in regions}
        return rest | {"regions": {**rest.get("regions", {}), **regions}} if regions else rest


class Release(Section):
    at: list[Any] | None = _key("The point at which the solute is put into the aquifer.", symbol="x", unit="m")
    boundary: str | None = _key("The name of a boundary, a sinkhole or a well to put it into, in place of `at`.")
    mass: Any = _key("The mass of solute.", ..., "M", "kg")
    time: Any = _key("The time or the date of the release. The default is the start.", symbol="t_r", unit="s")


class Discretization(Section):
    degree: int | None = _key("The polynomial degree of the head or pressure. Each model has its own default.")
    penalty: Any = _key(
        "The penalty of `unsteady-darcy`. By default it follows the drag, the inertia and the size of the domain.",
        symbol=r"\eta",
        unit="Pa s",
    )
    stabilization: Literal["jump", "lifting"] | None = _key("The form of that penalty. The default is `jump`.")


class Solver(Section):
    linear: Literal["auto", "direct", "iterative"] = _key(
        "The linear solver. `auto` chooses by the size of the system.", "auto"
    )
    tolerance: float = _key(
        "The relative tolerance of the nonlinear iteration.", 1e-7, r"\varepsilon", "1", ge=1e-13, lt=1
    )
    regularization: float = _key(
        "A pre-Darcy law is linear where the flux is below this fraction of the largest flux.",
        1e-20,
        r"\delta",
        "1",
        ge=1e-30,
        lt=1,
    )
    max_iterations: Count = _key("The number of nonlinear iterations after which a step counts as failed.", 100)
    petsc: dict[str, Any] = _key("PETSc options for the linear solver, such as `ksp_monitor = true`.", {})


class Probe(Section):
    name: str | None = _key("The probe's name in the results. The defaults are `probe1`, `probe2`, and so on.")
    at: list[Any] | None = _key("The probe's position.", symbol="x", unit="m")
    well: str | None = _key("The name of a well whose water level the probe records, in place of `at`.")
    pipe: str | None = _key("The name of a pipe in which the probe records the head and the `rate`, at the place `at`.")
    observed: Any = _key(
        "The measured head or pressure, as a record or as one value for a steady run. Its `field` may name another"
        " field, such as `concentration`.",
        symbol=r"h_\text{obs}",
        unit="m",
    )


class Rasters(Section):
    size: Any = _key("The width of a pixel.", ..., r"\Delta x", "m")


class Output(Section):
    fields: bool | list[str] = _key("Whether to write field files, or a list of the fields to write.", True)
    format: Literal["vtu", "vtkhdf"] = _key(
        "The format of the field files: one for each time and rank, or one for the whole run.", "vtu"
    )
    every: Any = _key(
        'Writes the fields after this number of steps, or at an interval such as `"1 h"`. By default they are written'
        " about 20 times."
    )
    times: list[Any] | None = _key(
        "Writes the fields at these times or dates. The steps end exactly there.", symbol="t", unit="s"
    )
    units: dict[str, str] = _key(
        'The units of the screen and the report, such as `{ time = "d", rate = "m3/d" }`. `length` and each field may'
        " have one too.",
        {},
    )
    rasters: Rasters | None = _key("Also writes the fields in plan view as GeoTIFF files.")
    report: bool = _key("Whether to draw `report.html` and `fields.png` after a run that writes fields.", True)
    checkpoint_every: Count | None = _key("The number of steps between two checkpoints.")
    checkpoint_interval: Any = _key("The wall-clock time between two checkpoints.", 600, r"\Delta t_\text{wall}", "s")


class Fit(Section):
    parameters: list[str] = _key(
        "The keys to estimate. Their values in the case are the starting guess.", ..., min_length=1
    )
    bounds: dict[str, Any] = _key("The allowed range of a parameter, as `KEY = [lowest, highest]`.", {})
    weights: dict[str, float] = _key("A factor on the residuals of a probe, a boundary or a well, by its name.", {})
    max_runs: Count = _key("The fit stops after about this many runs.", 300)


class Convergence(Section):
    cells: list[Count | list[Count]] | None = _key(
        "The cells of the box on each level: one number for all axes, or a list."
    )
    steps: list[Count] | None = _key("The number of time steps on each level.")


class Document(Section):
    """A whole case file."""

    format: int = _key("The version of the case format.", FORMAT, ge=1, le=FORMAT)
    title: str | None = _key("The heading of the report.")
    model: str = _key("The flow model.", ..., json_schema_extra={"enum": list(MODELS)})
    law: Any = _key("From Python only: a flow law of your own.")
    parameters: dict[str, Any] = _key("Values that formulas can use by name.", {})
    mesh: Mesh = _key("The domain and its cells.", ...)
    regions: dict[str, str] = _key(
        'Named sets of cells, as `name = "condition"`. A mesh file\'s groups are regions too.', {}
    )
    material: dict[str, Any] = _key(
        "The properties of the medium and the fluid. `[material.REGION]` overrides them in a region.", {}
    )
    interface: Interface | None = _key("The interface between the conduit and the matrix, in the Stokes-Darcy models.")
    boundary: dict[str, Boundary] = _key(
        "One `[boundary.NAME]` for each boundary condition. All the rest is a no-flow boundary.", {}
    )
    well: list[Well] = _key("One `[[well]]` for each well. It has a rate, or a head and a radius.", [])
    pipe: list[Pipe] = _key("One `[[pipe]]` for each water-filled conduit, or network of conduits.", [])
    source: Source | None = _key("Recharge, leakage and other sources that are spread over the domain.")
    initial: dict[str, Any] = _key(
        'The fields at the start, such as `head = "10 m"`. `steady = true` starts from the steady state.', {}
    )
    time: Time | None = _key("The time steps. Without this section, the run is steady.")
    transport: Transport | None = _key("A solute that the water carries, the water's age, and capture zones.")
    release: list[Release] = _key("One `[[release]]` for each instantaneous injection of solute, such as a dye.", [])
    discretization: Discretization | None = _key("The finite elements.")
    solver: Solver | None = _key("Settings of the solvers, which are rarely needed.")
    manufactured: dict[str, Any] = _key(
        "An exact solution, from which the sources, the start and the boundary data are derived.", {}
    )
    exact: dict[str, Any] = _key("An exact solution that the result is only compared with.", {})
    probe: list[Probe] = _key(
        "One `[[probe]]` for each observation well, or other point that is recorded at every step.", []
    )
    output: Output | None = _key("What is written, and when.")
    fit: Fit | None = _key("The calibration that `darcyx fit` carries out.")
    convergence: Convergence | None = _key("The levels that `darcyx converge` solves.")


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
    if error["type"] == "list_type" and key in ("well", "pipe", "probe", "release"):
        raise CaseError(f"needs double brackets: [[{key}]]", key)
    raise CaseError(f"{error['msg'].replace('Input should', 'must')}, not {str(error['input'])[:60]}", key)
