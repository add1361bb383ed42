"""A problem's whole mesh as arrays on one rank: read or made, cut to what is active, and checked."""

import math
import zlib
from dataclasses import dataclass, replace

import numpy as np

from darcyx.case.formulas import Node
from darcyx.case.problem import Box, Layers, MeshFile, Outline, OwnMesh, Problem, RadialMesh, RefinedMesh
from darcyx.domain import box
from darcyx.domain.layers import layered_mesh
from darcyx.domain.outline import mesh_outline
from darcyx.domain.radial import radial_mesh
from darcyx.domain.refinement import refined_mesh
from darcyx.domain.sampling import Frame
from darcyx.formats.account import Account, comma_list
from darcyx.formats.eclipse.deck import SUFFIXES as DECK_SUFFIXES
from darcyx.formats.eclipse.mesh import read_deck_mesh
from darcyx.formats.errors import CaseError
from darcyx.formats.grid import Grid
from darcyx.formats.limits import check_cells
from darcyx.formats.meshes.conformity import check_conformity
from darcyx.formats.meshes.conversion import from_meshio
from darcyx.formats.meshes.mesh_data import MeshData
from darcyx.formats.meshes.mesh_files import read_mesh_file


@dataclass(frozen=True, eq=False)
class WholeMesh:
    """A whole mesh on one rank, with its frame."""

    data: MeshData
    frame: Frame
    pieces: np.ndarray  # the connected piece that each cell belongs to
    # What local refinement cuts: the plan of a layered mesh, the grid of a graded box of simplices, or else `data`.
    base: MeshData | None = None
    levels: np.ndarray | None = None  # as in `RefinedMesh`
    own: MeshData | None = None  # `base` as the case gives it, before any refinement

    def own_widths(self) -> np.ndarray:
        """Return the extents in x and y of the case's own cell that each cell lies in."""
        assert self.own is not None
        widths = np.zeros((self.own.rows.max() + 1, 2))
        widths[self.own.rows] = np.ptp(self.own.points[self.own.vertices, :2], axis=1)
        return np.asarray(widths[self.data.rows % len(widths)])

    def outline(self) -> "WholeMesh":
        """Return a copy without the arrays over cells and points, which is cheap to send to all ranks."""
        data, nothing = self.data, self.pieces[:0]
        regions, cell_data = (dict.fromkeys(names, nothing) for names in (data.regions, self.frame.cell_data))
        data = replace(data, points=data.points[:0], cells=data.cells[:0], rows=nothing, regions=regions)
        data = replace(data, cell_data={}, inner_facets={})
        return WholeMesh(data, replace(self.frame, cell_data=cell_data), nothing)


def whole_mesh(problem: Problem, given: MeshData | None, simplices: bool, straight: bool) -> WholeMesh:
    """Return a problem's whole mesh. `given` is the user's own mesh, and the last two arguments are the
    model's needs.
    """
    shape = problem.mesh
    data = given or _mesh_from_source(problem)
    frame = _frame_of(data, problem, layered=False)
    levels = None
    if problem.layers:
        own, base, levels = data, _refined_as_asked(problem, data), _levels_of(problem, problem.layers)
        data = layered_mesh(_in_cells_of_box(problem, base), frame, problem.layers, levels)
        frame = _frame_of(data, problem, layered=True)
    data = _without_inactive_cells(problem, data, frame)
    data = _adapt_cells_to_model(data, problem.model, simplices, straight)
    if (invalid := data.invalid_cells()).size:
        raise CaseError(
            f"{invalid.size} cell(s) are flat or folded, the first at {frame.place(data.midpoints()[invalid[0]])}"
        )
    foreign = isinstance(shape, MeshFile | OwnMesh)
    if foreign and not data.structure:
        data = check_conformity(data).with_inner_facets()
    data = data.untangled() if data.curved else data
    if not problem.layers:
        own, base = data, _refined_as_asked(problem, data)
        # Graded edges make tetrahedra long and thin, and those resist the flow too much.
        data = base if base.dimension == 3 and not simplices else _in_cells_of_box(problem, base)
    in_parts = problem.active or problem.layers or (isinstance(shape, Outline) and len(shape.polygons) > 1)
    pieces = data.pieces() if foreign or in_parts else np.zeros(len(data.cells), dtype=np.int8)
    # The copies drop the cached tables of facets.
    return WholeMesh(replace(data), frame, pieces, replace(base), levels, replace(own))


def mesh_hash(data: MeshData) -> str:
    """Return a text that is the same for two meshes if they have the same cells, whatever unit they were given in."""
    origin, size = data.points[data.cells[0, 0]], np.ptp(data.points, axis=0).max()
    lengths = np.concatenate([(data.points - origin).ravel() / size, origin / size, [np.log(size)]])
    rounded = np.floor(lengths * 1e8 + 0.37).astype(np.int64)  # the odd offset keeps round numbers off the steps
    return f"{zlib.crc32(rounded.tobytes()):x} {zlib.crc32(data.cells.astype(np.int64).tobytes()):x}"


def with_cells_of(refined: RefinedMesh, data: MeshData) -> MeshData:
    """Return a case's own mesh with the cells of a refined one in the place of its own."""
    return replace(
        data, **{name: getattr(refined, name) for name in ("cell", "points", "cells", "rows", "facet_groups")}
    )


def _refined_as_asked(problem: Problem, data: MeshData) -> MeshData:
    """Return a mesh after a problem's local refinement and its halvings of all cells."""
    if local := problem.refined:
        if local.source != mesh_hash(data):
            raise CaseError("differs from the one that was refined for this run; use --overwrite or another -o", "mesh")
        data = with_cells_of(local, data)
    for _ in range(problem.refinements):
        check_cells(len(data.cells) * 2**data.dimension, 1, "mesh")
        data = refined_mesh(data)
    return data


def _levels_of(problem: Problem, layers: Layers) -> np.ndarray:
    """Return the levels of a layered mesh after refinement, in units of the case's own layers of cells."""
    levels = np.arange(sum(layers.counts) + 1.0)
    if problem.refined and problem.refined.levels is not None:
        if problem.refined.levels[-1] != levels[-1]:
            raise CaseError("differ from those that were refined for this run; use --overwrite", "mesh.layers")
        levels = problem.refined.levels
    positions = np.linspace(0, levels.size - 1, (levels.size - 1) * 2**problem.refinements + 1)
    return np.asarray(np.interp(positions, np.arange(levels.size), levels))


def _in_cells_of_box(problem: Problem, data: MeshData) -> MeshData:
    """Return a mesh as it is, unless it is the graded grid of a box of simplices, which is then split into those."""
    shape = problem.mesh
    is_grid = isinstance(shape, Box) and shape.simplices and data.cell != box.cell_name(shape)
    return box.split_grid(shape, data) if isinstance(shape, Box) and is_grid else data


def _mesh_from_source(problem: Problem) -> MeshData:
    shape = problem.mesh
    if isinstance(shape, Box):
        points = np.pad(box.points(shape) + shape.lower, ((0, 0), (0, 3 - len(shape.cells))))
        data = MeshData(box.cell_name(shape), points, box.cells(shape), np.arange(box.cell_count(shape)))
        per_grid_cell = len(data.cells) // math.prod(shape.cells)
        return replace(data, rows=data.rows // per_grid_cell, structure=shape.cells) if problem.layers else data
    if isinstance(shape, Outline):
        data = from_meshio(mesh_outline(shape))
        note = f"the outline's cells are {shape.elongation} times as long along the most conductive axis as across it"
        return data.with_notes(note) if shape.elongation > 1 else data
    if isinstance(shape, RadialMesh):
        return radial_mesh(shape)
    assert isinstance(shape, MeshFile)
    if shape.path.suffix.lower() in DECK_SUFFIXES:
        return _mesh_from_deck(shape, problem)
    length = shape.length or 1.0
    data = read_mesh_file(shape.path, shape.size and shape.size / length, shape.scales_size)
    return replace(data, points=data.points * length)


def _mesh_from_deck(shape: MeshFile, problem: Problem) -> MeshData:
    account = Account()
    data, length = read_deck_mesh(shape.path, account)
    if length and shape.length and not math.isclose(length, shape.length, rel_tol=1e-5):
        raise CaseError(f"{shape.path.name} has a unit of {length:g} m of its own; leave this out", "mesh.unit")
    if not (length or shape.length):
        raise CaseError(f"is needed, since {shape.path.name} names no system of units", "mesh.unit")
    if account.skipped and not any(path == shape.path for _, path, _ in problem.files.uses):
        account.notes.append(f"not used in {shape.path.name}: {comma_list(account.skipped, 40)}")
    data = (
        replace(data, points=data.points * (length or shape.length))
        .with_notes(*account.notes)
        .with_warnings(*account.warnings)
    )
    return data.as_tetrahedra() if shape.tetrahedra else data


def _frame_of(data: MeshData, problem: Problem, layered: bool) -> Frame:
    used = data.points if data.structure else data.points[np.unique(data.cells)]
    return Frame(
        data.axes(),
        used.min(axis=0),
        used.max(axis=0),
        math.prod(data.structure) if data.structure else int(data.rows.max()) + 1,
        data.cell_data,
        data.refused_data,
        (problem.mesh.edges or ()) if isinstance(problem.mesh, Box) else (),
        data.structure,
        layered,
    )


def _adapt_cells_to_model(data: MeshData, model: str, simplices: bool, straight: bool) -> MeshData:
    """Return a mesh whose cells have been split or straightened if the model needs that."""
    if data.cell == "quadrilateral" and (simplices or data.invalid_cells().size):
        reason = f"the model {model} needs triangles" if simplices else "some are not convex"
        data = data.as_triangles().with_notes(f"each quadrilateral is cut in two, since {reason}")
    if simplices and data.cell == "hexahedron":
        data = data.as_tetrahedra().with_notes(f"each hexahedron is cut into tetrahedra, which the model {model} needs")
    if straight and data.curved:
        data = data.straightened().with_notes(f"the model {model} takes curved cells as straight")
    return data


def _without_inactive_cells(problem: Problem, data: MeshData, frame: Frame) -> MeshData:
    """Return a mesh without its inactive cells."""
    count = len(data.cells)
    for value in problem.active:
        midpoints, content = data.midpoints(), value.content
        kept = np.ones(len(midpoints), dtype=bool)
        if isinstance(content, Grid) and content.active is not None:
            kept &= np.nan_to_num(frame.grid_values_at(value.key, content, content.active, midpoints, data.rows)) != 0
        if isinstance(content, Node):
            kept &= frame.select(content, midpoints)
        elif value.key == "mesh.active":
            kept &= np.nan_to_num(frame.sample(value, midpoints, data.rows)) != 0
        if not kept.any():
            raise CaseError(f"leaves no active cell{frame.extent_of_data(value)}", value.key)
        data = data.keep(kept)
    if len(data.cells) < count:
        return data.with_notes(f"{count - len(data.cells)} of {count} cells are inactive and left out")
    return data
