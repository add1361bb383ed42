"""A case as it was understood: checked, in SI, with its data files read."""

import datetime as dt
import math
from collections.abc import Callable
from dataclasses import dataclass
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
from darcyx.case.values import Series, Value
from darcyx.formats.grid import Grid
from darcyx.formats.polygons import Polygon

LARGEST_BDF2_RATIO = 2.4  # of one step to the last: BDF2 is stable below 1 + √2 (Grigorieff 1983)

type Point = tuple[float, ...]
type ShownUnit = tuple[str, float, float]  # its name, and its size and its zero in SI
type Per = Literal["area", "length"]
type Materials = dict[str, list[tuple[str | None, Value]]]  # by key: the value everywhere, then those of regions


@dataclass(frozen=True)
class Box:
    lower: Point
    upper: Point
    cells: tuple[int, ...]
    simplices: bool
    diagonal: str
    edges: tuple[Point, ...] | None = None  # of the cells along each axis, unless they are even
    edges_from_deck: bool = False


@dataclass(frozen=True)
class MeshFile:
    path: Path
    length: float | None  # metres in its unit, if the case names one
    size: float | None
    tetrahedra: bool = False  # whether a deck's hexahedra are cut


@dataclass(frozen=True, eq=False)
class OwnMesh:
    """A user's DOLFINx objects."""

    mesh: Any
    cell_tags: Any
    facet_tags: Any


@dataclass(frozen=True)
class Outline:
    polygons: tuple[Polygon, ...]
    size: float
    size_at_wells: float
    growth: float
    wells: tuple[Point, ...]
    elongation: int = 1  # of the cells, in anisotropic rock
    direction: float = 0.0  # of their long axis, as an angle from x
    graded: bool = False  # whether cells also grow from short sides


@dataclass(frozen=True)
class Radial:
    centre: Point
    inner: float  # the radius of the bore, or of one that stands for a line
    outer: float
    first: float  # the size of the cells at the bore
    growth: float
    size: float
    surfaces: Point  # elevations, from the bottom up
    layers: tuple[int, ...]
    screen: Point  # the elevations of its ends
    is_plan: bool  # whether it has a thickness in the place of surfaces


@dataclass(frozen=True)
class Layers:
    surfaces: tuple[Value, ...]  # from the bottom up
    counts: tuple[int, ...]  # of cells between each two


@dataclass(frozen=True, eq=False)
class Line:
    ends: np.ndarray  # by link, end and axis
    columns: dict[str, np.ndarray]  # for the keys that its file gives, a value for each link


@dataclass(frozen=True)
class Boundary:
    name: str
    where: Node | None
    kind: str  # a potential's name, "flux", "rate", "velocity" or "closed"
    value: Value | None
    conductance: Value | None = None
    volume: float | None = None  # of a vessel
    conductance_per: Per | None = None  # if its unit says so
    outflow_only: bool = False
    bed: Value | None = None
    line: Line | None = None

    @property
    def is_river(self) -> bool:
        """Whether it is more than a plain condition on facets; drains count as rivers."""
        return bool(self.line or self.outflow_only or self.bed or self.conductance_per == "length")


@dataclass(frozen=True)
class Well:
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
        """A negative skin acts as a wider bore; as a negative resistance it could outweigh that of the cells."""
        return self.radius and self.radius * math.exp(-min(self.skin, 0))


@dataclass(frozen=True)
class PipeEnd:
    """A sinkhole, a spring or a pump, at a node of the conduits."""

    name: str
    node: int
    kind: str  # a potential's name, or "rate"
    value: Value
    outflow_only: bool = False
    limit: tuple[Value, ...] = ()  # as a well's


@dataclass(frozen=True)
class Leakage:
    resistance: Value
    kind: str
    value: Value


@dataclass(frozen=True)
class Observation:
    """Measurements of one column of the results: a probe's field, or the inflow of a boundary or well."""

    name: str
    column: str
    quantity: str  # "rate", or the field's name
    unit: str
    series: Series


@dataclass(frozen=True)
class Probe:
    name: str
    key: str
    at: Point  # empty in a well
    well: str | None = None
    in_pipe: tuple[int, int] | None = None  # the node, and the number of the pipe

    @property
    def is_in_cells(self) -> bool:
        return not (self.well or self.in_pipe)


@dataclass(frozen=True)
class Interface:
    conduit: tuple[str, ...]
    law: str
    slip: Value


@dataclass(frozen=True, eq=False)
class Timing:
    start: float
    end: float
    step: float
    growth: float
    scheme: str
    tolerance: float | None
    landings: np.ndarray  # times that steps must hit, the end among them
    jumps: np.ndarray  # those of them at which data jump
    regrow: bool  # whether step growth starts again after a jump
    origin: dt.datetime | None = None  # the date at t = 0
    planned: bool = True  # if not, the landings are the ends of the steps, and `step` only their scale

    @property
    def is_uniform(self) -> bool:
        """Whether nearly all steps have one size."""
        if self.planned:
            return self.growth == 1 and not self.tolerance
        return bool(np.isclose(np.diff(self.landings, prepend=self.start), self.step, atol=0).mean() > 0.9)

    @property
    def slack(self) -> float:
        """Times closer than this are the same."""
        return 1e-12 * (self.end - self.start) + 2e-14 * max(abs(self.start), abs(self.end))

    def last_jump(self, time: float) -> float:
        """Return the latest time up to this one at which the data jump, or else the start."""
        return float(self.jumps[self.jumps <= time + self.slack].max(initial=self.start))

    def jumps_at(self, time: float) -> bool:
        index = np.searchsorted(self.jumps, time - self.slack)
        return bool(index < self.jumps.size and self.jumps[index] <= time + self.slack)


@dataclass(frozen=True, eq=False)
class Output:
    fields: tuple[str, ...]
    every: int | None
    times: np.ndarray | None
    report: bool
    checkpoint_every: int | None
    checkpoint_interval: float
    units: dict[str, ShownUnit]  # in which to show each quantity
    one_file: bool  # for all frames and ranks


@dataclass(frozen=True, eq=False)
class Problem:
    model: str
    physics: Physics
    law: Callable[..., Any] | None
    mesh: Box | MeshFile | Outline | OwnMesh | Radial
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
    key_units: dict[str, str]  # in SI
    unit_is_given: bool  # whether the case names the mesh's unit
    own_functions: list[Value]  # every value that is a component of a DOLFINx function
    large_grids: dict[Grid, str]  # those that are used in cells, with their keys
    refinements: int = 0  # how often every cell of the mesh is halved

    @property
    def origin(self) -> dt.datetime | None:
        return self.timing.origin if self.timing else None
