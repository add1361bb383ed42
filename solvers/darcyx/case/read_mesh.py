"""The [mesh] section."""

import math
from dataclasses import replace

import numpy as np

from darcyx.case import schema, units
from darcyx.case.problem import Box, Materials, MeshFile, Outline, OwnMesh, Point, Well
from darcyx.case.read_values import ValueReader
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.text import find_file

_KEYS = {
    "box": {"cells", "cell", "diagonal"},
    "file": {"size"},
    "outline": {"size", "size_at_wells", "growth"},
    "dolfinx": {"cell_tags", "facet_tags"},
}
_MILD_ANISOTROPY = 10  # regular triangles serve up to this ratio


def prepare_reader(section: schema.Mesh, values: ValueReader) -> None:
    """Tell the reader of values what it needs to place gridded data."""
    given = section.model_fields_set
    kinds = given & set(_KEYS)
    if len(kinds) != 1:
        raise CaseError("needs exactly one of `box`, `file` and `outline`", "mesh")
    kind = kinds.pop()
    for key in given & set().union(*_KEYS.values()) - _KEYS[kind]:
        raise CaseError(f"has no meaning beside `{kind}`", f"mesh.{key}")
    with blame("mesh.unit"):
        values.length = units.factor(section.unit, "m")
    values.box_cells = tuple(section.cells) if section.cells else None
    if kind == "file":
        with blame("mesh.file"):
            values.mesh_file = find_file(str(section.file), values.folder)


def read_mesh(section: schema.Mesh, values: ValueReader, wells: list[Well]) -> Box | MeshFile | Outline | OwnMesh:
    def points(rows: list[list[object]], key: str) -> tuple[Point, ...]:
        return tuple(tuple(values.number(x, key, "m", values.length) for x in row) for row in rows)

    size = values.positive(section.size, "mesh.size", "m")
    if section.dolfinx is not None:
        if values.length != 1:
            raise CaseError("a DOLFINx mesh must be in metres; scale its geometry", "mesh.unit")
        return OwnMesh(section.dolfinx, section.cell_tags, section.facet_tags)
    if values.mesh_file:
        if size and values.mesh_file.suffix.lower() != ".geo":
            raise CaseError("applies to an outline or a .geo file only", "mesh.size")
        return MeshFile(values.mesh_file, values.length, size)
    if section.outline is not None:
        corners = points(section.outline, "mesh.outline")
        corners = tuple(corner for i, corner in enumerate(corners) if corner != corners[i - 1])
        if len(corners) < 3 or any(len(corner) != 2 for corner in corners):
            raise CaseError("needs at least three corners [x, y]", "mesh.outline")
        size = size or max(max(axis) - min(axis) for axis in zip(*corners, strict=True)) / 20
        fine = values.positive(section.size_at_wells, "mesh.size_at_wells", "m") or size / 100
        return Outline(corners, size, min(fine, size), section.growth, tuple(well.at[:2] for well in wells if well.at))
    corners = points(section.box or [], "mesh.box")
    if len(corners) != 2 or {len(corner) for corner in corners} not in ({2}, {3}):
        raise CaseError("must be two corners, such as [[0, 0], [10, 5]]", "mesh.box")
    lower, upper = corners
    if not all(low < high and math.isfinite(high - low) for low, high in zip(lower, upper, strict=True)):
        raise CaseError("the second corner must lie above the first on every axis", "mesh.box")
    if section.cells is None or len(section.cells) != len(lower):
        raise CaseError(f"must give {len(lower)} counts, one for each axis of the box", "mesh.cells")
    shapes = ("triangle", "quadrilateral") if len(lower) == 2 else ("tetrahedron", "hexahedron")
    if section.cell not in (None, *shapes):
        raise CaseError(f"a {len(lower)}D box takes {' or '.join(shapes)}", "mesh.cell")
    if section.diagonal != "right" and (section.cell or shapes[0]) != "triangle":
        raise CaseError("applies to triangles only", "mesh.diagonal")
    return Box(lower, upper, tuple(section.cells), section.cell != shapes[1], section.diagonal)


def along_the_rock(outline: Outline, materials: Materials) -> Outline:
    """In uniform, strongly anisotropic rock, cells that are regular as the flow feels them.

    Their shape changes in coarse steps, so that the nearby values of a fit or a sweep share one mesh.
    """
    name, pieces = next(iter(materials.items()))
    entries = np.array([leaf.number for leaf in pieces[0][1].leaves()], dtype=float)  # NaN where it varies
    if len(pieces) > 1 or np.isnan(entries).any() or pieces[0][1].shape not in ((2,), (2, 2)):
        return outline
    values, axes = np.linalg.eigh(np.reshape(entries, (2, 2)) if len(entries) == 4 else np.diag(entries))
    if not 0 < _MILD_ANISOTROPY * values[0] < values[1]:
        return outline
    elongation = 2 ** round(math.log2(values[1] / values[0]) / 2)
    x, y = axes[:, 0 if name in ("drag", "resistance") else 1]
    turn = math.pi / (8 * elongation)
    return replace(outline, elongation=elongation, direction=round(math.atan2(y, x) / turn) % (8 * elongation) * turn)
