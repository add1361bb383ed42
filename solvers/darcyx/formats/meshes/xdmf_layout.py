"""The layout of an XDMF mesh's arrays in its HDF5 files, from which each rank can read its own rows."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from darcyx.formats.meshes.conversion import tag_data
from darcyx.formats.meshes.mesh_data import reference_facets, vertex_count

_CELL_SHAPES = ("triangle", "quadrilateral", "tetrahedron", "hexahedron")


class NeedsSerialReading(Exception):
    """Raised for a mesh that cannot be read in parallel, and must be read by one rank. Its argument says why."""


@dataclass(frozen=True)
class StoredArray:
    """The place and the shape of one array in an HDF5 file."""

    file: Path
    name: str
    shape: tuple[int, ...]

    def read(self, rows: slice) -> np.ndarray:
        import h5py

        with h5py.File(self.file, "r", locking=False) as file:
            return np.asarray(file[self.name][rows])


@dataclass(frozen=True)
class Tags:
    """Numbers on some cells or facets, each of which is given by its vertices."""

    on_facets: bool
    vertices: StoredArray
    numbers: StoredArray


@dataclass(frozen=True)
class Layout:
    """The arrays that make up an XDMF mesh: its points, cells, cell data and tags."""

    cell: str
    points: StoredArray
    cells: StoredArray
    cell_data: dict[str, StoredArray]
    tags: list[Tags]

    @property
    def tag_data(self) -> str | None:
        return tag_data(self.cell_data)


def read_layout(path: Path) -> Layout:
    """Return the layout of a mesh of straight cells of one shape, as DOLFINx or meshio writes it."""
    try:
        return _layout_of_grids(path, ElementTree.parse(path).getroot().findall("Domain/Grid"))
    except (ElementTree.ParseError, OSError, LookupError, AttributeError, ValueError):
        raise NeedsSerialReading("its arrays are not laid out as DOLFINx or meshio writes them") from None


def _layout_of_grids(path: Path, grids: list[Any]) -> Layout:
    main, *others = (grid for grid in grids if grid.find("Topology") is not None)
    if main is not grids[0] or any(grid.get("CollectionType") == "Spatial" for grid in grids):
        raise NeedsSerialReading("it is a collection of meshes")
    cell, cells = main.find("Topology").get("TopologyType").lower(), _stored_array(path, main.find("Topology"))
    if cell not in _CELL_SHAPES or cells.shape[1:] != (vertex_count(cell),):
        raise NeedsSerialReading("its cells are curved, or of several shapes")
    cell_data: dict[str, StoredArray] = {}
    for grid in (main, *(grid[-1] for grid in grids if grid.find("Grid") is not None)):
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            cell_data.setdefault(attribute.get("Name", ""), _stored_array(path, attribute))
    tags = [_read_tags(path, grid, cell) for grid in others]
    layout = Layout(cell, _stored_array(path, main.find("Geometry")), cells, cell_data, tags)
    if len({item.on_facets for item in tags}) < len(tags) or (tags and layout.tag_data):
        raise NeedsSerialReading("it has several sets of tags")
    if layout.points.shape[1:] not in ((2,), (3,)) or any(
        data.shape[0] != cells.shape[0] for data in cell_data.values()
    ):
        raise ValueError
    return layout


def _read_tags(path: Path, grid: Any, cell: str) -> Tags:
    on_facets = grid.find("Topology").get("TopologyType").lower() != cell
    vertices, numbers = _stored_array(path, grid.find("Topology")), _stored_array(path, grid.find("Attribute"))
    if vertices.shape != (np.prod(numbers.shape), reference_facets(cell).shape[1] if on_facets else vertex_count(cell)):
        raise NeedsSerialReading("it has tags on edges or points")
    return Tags(on_facets, vertices, numbers)


def _stored_array(path: Path, parent: Any) -> StoredArray:
    import h5py

    item = parent.find("DataItem")
    if item.get("Format") != "HDF":
        raise NeedsSerialReading("its arrays are not in an HDF5 file")
    file, _, name = item.text.strip().rpartition(":")
    with h5py.File(path.parent / file, "r", locking=False) as opened:
        return StoredArray(path.parent / file, name, opened[name].shape)
