"""The dataclasses that hold a case as it was understood: checked, in SI units, and with its data files read."""

import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from darcyx.case import schema
from darcyx.case.files import Files
from darcyx.case.formulas import Node
from darcyx.case.gases import GasTable
from darcyx.case.network import Network
from darcyx.case.numbers import Parameters
from darcyx.case.physics import Physics
from darcyx.case.transport import Transport
from darcyx.case.values import Series, Value
from darcyx.formats.grid import Grid
from darcyx.formats.maps.polygons import Polygon

LARGEST_BDF2_RATIO = 2.4  # BDF2 is stable while each step is less than 1 + √2 times the last (Grigorieff 1983)

type Point = tuple[float, ...]
type ShownUnit = tuple[str, float, float]  # its name, and its size and its zero in SI
type Per = Literal["area", "length"]
type Materials = dict[str, list[tuple[str | None, Value]]]  # by key: the value everywhere, then those of regions


@dataclass(frozen=True)
class Box:
    """A rectangular mesh in 2D or 3D."""

    lower: Point
    upper: Point
    cells: tuple[int, ...]
    simplices: bool
    diagonal: str
    edges: tuple[Point, ...] | None = None  # the cell edges along each axis, if uneven
    edges_from_deck: bool = False


@dataclass(frozen=True)
class MeshFile:
    """A mesh that is read from a file."""

    path: Path
    length: float | None  # the size of the file's unit in metres, if the case names one
    size: float | None
    tetrahedra: bool = False  # whether a deck's hexahedra are cut into tetrahedra
    scales_size: bool = False  # whether a script's Mesh.MeshSizeFactor acts on `size`, as in earlier releases


@dataclass(frozen=True, eq=False)
class OwnMesh:
    """A user's DOLFINx mesh, with the tags that name its regions and boundaries."""

    mesh: Any
    cell_tags: Any
    facet_tags: Any


@dataclass(frozen=True)
class Outline:
    """Polygons to be filled with triangles, which grow with the distance from the wells."""

    polygons: tuple[Polygon, ...]
    size: float
    size_at_wells: float
    growth: float
    wells: tuple[Point, ...]
    elongation: int = 1  # the aspect ratio of the cells, in an anisotropic medium
    direction: float = 0.0  # the angle from x to the cells' long axis
    graded: bool = False  # whether cells also grow from short sides


@dataclass(frozen=True)
class RadialMesh:
    """An axisymmetric mesh around one well."""

    centre: Point
    inner: float  # the radius of the wellbore, or a tiny one that stands for a line sink
    outer: float
    first: float  # the size of the cells at the wellbore
    growth: float
    size: float
    surfaces: Point  # elevations, from the bottom up
    layers: tuple[int, ...]
    screen: Point  # the elevations of the two ends of the well screen
    is_plan: bool  # whether the case gives a thickness, and no surfaces


@dataclass(frozen=True)
class Layers:
    """The surfaces between which a 2D mesh is extruded into layers of cells."""

    surfaces: tuple[Value, ...]  # from the bottom up
    counts: tuple[int, ...]  # the layers of cells between each two surfaces


@dataclass(frozen=True, eq=False)
class RefinedMesh:
    """The cells that local refinement has put in the place of a case's own. For a layered mesh, they are its plan.

    The attributes from `cell` to `facet_groups` mean the same as in `MeshData`. Only rank 0 needs the arrays.
    """

    source: str  # a hash of the case's own mesh, from which this one was made
    cell: str
    points: np.ndarray
    cells: np.ndarray
    rows: np.ndarray
    facet_groups: dict[str, np.ndarray]
    levels: np.ndarray | None  # the levels of a layered mesh, in units of the case's own layers of cells
    stretch: np.ndarray  # the 3 × 3 matrix after which its cells have good angles
    # Whether a case with another mesh takes it as a pattern for the sizes of its cells, instead of refusing it.
    is_pattern: bool = False

    def without_arrays(self) -> "RefinedMesh":
        """Return a copy that is cheap to send to the other ranks."""
        return replace(self, points=self.points[:0], cells=self.cells[:0], rows=self.rows[:0], facet_groups={})


@dataclass(frozen=True, eq=False)
class Line:
    """The straight links of a river or a drain inside the mesh."""

    ends: np.ndarray  # by link, end and axis
    columns: dict[str, np.ndarray]  # a value for each link, for each key that is read from the line's file


@dataclass(frozen=True)
class Boundary:
    """One [boundary.NAME] section on facets or along a line."""

    name: str
    where: Node | None
    kind: str  # a potential's name, "flux", "rate", "velocity" or "closed"
    value: Value | None
    conductance: Value | None = None
    volume: float | None = None  # the volume of a closed vessel behind the boundary
    conductance_per: Per | None = None  # what the conductance refers to, if its unit tells
    outflow_only: bool = False
    bed: Value | None = None
    line: Line | None = None

    @property
    def is_river(self) -> bool:
        """Return whether this is a river or a drain, and so more than a plain condition on facets."""
        return bool(self.line or self.outflow_only or self.bed or self.conductance_per == "length")


@dataclass(frozen=True)
class Well:
    """One [[well]] section."""

    name: str
    key: str
    at: Point | None
    top: Point | None  # a point, or only its elevation
    bottom: Point | None
    radius: float | None
    kind: str  # a potential's name, or "rate"
    value: Value
    skin: float = 0.0
    quadratic_loss: float = 0.0
    casing_radius: float | None = None
    volume: float | None = None
    limit: tuple[Value, ...] = ()  # one level, or a floor and a ceiling
    slug: float = 0.0

    @property
    def effective_radius(self) -> float | None:
        """Return the radius, widened by a negative skin.

        As a negative resistance, that skin could outweigh the resistance of the cells.
        """
        return self.radius and self.radius * math.exp(-min(self.skin, 0))


@dataclass(frozen=True)
class PipeEnd:
    """A sinkhole, a spring or a pump, at a node of the conduits."""

    name: str
    node: int
    kind: str  # a potential's name, or "rate"
    value: Value
    outflow_only: bool = False
    limit: tuple[Value, ...] = ()  # one level, or a floor and a ceiling


@dataclass(frozen=True)
class Leakage:
    """The exchange with an overlying layer through an aquitard."""

    resistance: Value
    kind: str
    value: Value


@dataclass(frozen=True)
class Observation:
    """The measurements of one column of the results: a probe's field, or what passes a boundary or a well."""

    name: str
    column: str
    quantity: str  # "rate", or the field's name
    unit: str
    series: Series
    heading_in_breakthrough: str | None = None  # for a concentration, which that table has at every sub-step

    @property
    def is_of_probe(self) -> bool:
        """Return whether a probe's column is observed, and not what passes a boundary or a well."""
        return self.name not in (self.column, self.heading_in_breakthrough)


@dataclass(frozen=True)
class Probe:
    """An observation point in the aquifer, in a wellbore or in a pipe."""

    name: str
    key: str
    at: Point  # empty for a probe in a wellbore
    well: str | None = None
    in_pipe: tuple[int, int] | None = None  # the node, and the number of the pipe

    @property
    def is_in_cells(self) -> bool:
        """Return whether the probe reads the porous medium, and not a wellbore or a pipe."""
        return not (self.well or self.in_pipe)


@dataclass(frozen=True)
class Interface:
    """The regions of a resolved conduit, and the slip law between them and the matrix."""

    conduit: tuple[str, ...]
    law: str
    slip: Value


@dataclass(frozen=True, eq=False)
class Timing:
    """The span of a transient run, and the plan of its time steps."""

    start: float
    end: float
    step: float
    growth: float
    scheme: str
    tolerance: float | None
    landings: np.ndarray  # the times at which a step must end, the end of the run among them
    jumps: np.ndarray  # the landings at which data jump
    regrow: bool  # whether step growth starts again after a jump
    origin: dt.datetime | None = None  # the date at t = 0
    planned: bool = True  # if false, the landings are the ends of all steps, and `step` is only their scale
    solute_tolerance: float = 0.003  # the error in one sub-step of a solute, relative to its range

    @property
    def is_uniform(self) -> bool:
        """Return whether nearly all steps have the same size."""
        if self.planned:
            return self.growth == 1 and not self.tolerance
        return bool(np.isclose(np.diff(self.landings, prepend=self.start), self.step, atol=0).mean() > 0.9)

    @property
    def slack(self) -> float:
        """Return the difference below which two times count as the same."""
        return 1e-12 * (self.end - self.start) + 2e-14 * max(abs(self.start), abs(self.end))

    def with_step_ends(self, ends: np.ndarray) -> "Timing":
        """Return a timing whose steps end at exactly these times."""
        usual = float(np.median(np.diff(ends, prepend=self.start)))
        return replace(self, step=usual, tolerance=None, landings=ends, planned=False)

    def with_further_landings(self, times: np.ndarray) -> "Timing":
        """Return a timing whose steps also end at those of these times that lie within the run."""
        times = times[(times > self.start + self.slack) & (times < self.end - self.slack)]
        after = self.landings.searchsorted(times)
        gaps = np.minimum(self.landings[after] - times, np.abs(times - self.landings[after - 1]))
        return replace(self, landings=np.union1d(self.landings, times[gaps > self.slack]))

    def last_jump(self, time: float) -> float:
        """Return the latest time up to this one at which the data jump, or else the start."""
        return float(self.jumps[self.jumps <= time + self.slack].max(initial=self.start))

    def time_since_jump(self, time: float) -> float:
        """Return the time from the start or from the last jump of the data to the end of a step."""
        return time - self.last_jump(time - 2 * self.slack)

    def jumps_at(self, time: float) -> bool:
        """Return whether the data jump at this time."""
        index = np.searchsorted(self.jumps, time - self.slack)
        return bool(index < self.jumps.size and self.jumps[index] <= time + self.slack)


@dataclass(frozen=True, eq=False)
class Output:
    """The settings of what a run writes, and when."""

    fields: tuple[str, ...]
    every: int | None
    times: np.ndarray | None
    report: bool
    checkpoint_every: int | None
    checkpoint_interval: float
    units: dict[str, ShownUnit]  # the unit in which to show each quantity
    one_file: bool  # whether all frames and ranks share one field file
    rasters: tuple[float, float] | None = None  # for GeoTIFF files: the metres in a pixel, and in the mesh's unit


@dataclass(frozen=True, eq=False)
class Problem:
    """A case as it was understood: checked, in SI units, and with its data files read."""

    model: str
    physics: Physics
    law: Callable[..., Any] | None
    mesh: Box | MeshFile | Outline | OwnMesh | RadialMesh
    layers: Layers | None
    thickness: float | None
    varying_thickness: Value | None
    gas: GasTable | None
    active: list[Value]
    regions: dict[str, Node]
    materials: Materials
    interface: Interface | None
    boundaries: list[Boundary]
    wells: list[Well]
    network: Network | None
    pipe_ends: list[PipeEnd]
    source_keys: tuple[str, ...]  # the keys of [source] that give or take fluid
    sources: dict[str, Value]  # the given rates and the body force, by their keys
    source_tables: dict[str, dict[str, Value]]  # the values of each source that has several, by its key
    source_polygons: dict[str, tuple[Polygon, ...]]  # for those sources that act only within them
    leakage: Leakage | None
    initial: dict[str, Value]
    initial_steady: bool
    timing: Timing | None
    degree: int
    penalty: float | None
    stabilization: str
    solver: schema.Solver
    manufactured: dict[str, Value]
    exact: dict[str, Value]
    probes: list[Probe]
    observations: list[Observation]
    output: Output
    notes: list[str]
    warnings: list[str]
    files: Files
    parameters: Parameters
    key_units: dict[str, str]  # the SI unit of each key that was read
    unit_is_given: bool  # whether the case names the mesh's unit
    own_functions: list[Value]  # every value that is a component of a DOLFINx function
    large_grids: dict[Grid, str]  # the grids that one rank keeps and samples for the others, with their keys
    refined: RefinedMesh | None = None
    refinements: int = 0  # how often every cell of the mesh is halved, after any local refinement
    accuracy_entries: dict[str, Any] = field(default_factory=dict)  # what refinement to an accuracy adds to the summary
    # Whether the run warns of errors from its cells and steps, which a study measures itself.
    checks_itself: bool = True
    transport: Transport | None = None

    @property
    def of_flow(self) -> "Problem":
        """Return the problem that the flow model solves, which is steady if only the transport has time steps."""
        return replace(self, timing=None) if self.transport and self.transport.has_steady_flow else self

    @property
    def as_observed(self) -> "Problem":
        """Return the problem without its transport, if that follows the flow and no observation needs it."""
        transport = self.transport
        if not transport or transport.has_steady_flow or any(i.quantity in transport.fields for i in self.observations):
            return self
        return replace(self, transport=None)

    @property
    def fields(self) -> dict[str, str]:
        """Return the names of all fields of the results, with their SI units."""
        return self.physics.fields | (self.transport.fields if self.transport else {})

    @property
    def has_refined_lines(self) -> bool:
        """Return whether the mesh is refined, and the case has a river or a drain along a line."""
        return bool(self.refined or self.refinements) and any(boundary.line for boundary in self.boundaries)

    @property
    def origin(self) -> dt.datetime | None:
        """Return the date at t = 0, if the run has dates."""
        return self.timing.origin if self.timing else None
