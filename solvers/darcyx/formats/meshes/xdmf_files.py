"""The reading of XDMF files, also with the extra grids of tags and functions that DOLFINx writes and meshio refuses."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from darcyx.formats.errors import CaseError


def read_xdmf(path: Path) -> Any:
    """Return an XDMF file as a meshio mesh. A function of time gives its last values as cell data."""
    import meshio
    from meshio.xdmf.main import XdmfReader

    grids = ElementTree.parse(path).getroot().findall("Domain/Grid")
    if len(grids) == 1 and grids[0].find("Grid") is None:
        return meshio.xdmf.read(str(path))
    if any(grid.get("CollectionType") == "Spatial" or grid.get("GridType") == "Tree" for grid in grids):
        raise CaseError(f"{path.name} is a collection of meshes; merge them, as ParaView can, and save one .vtu")
    reader = XdmfReader(str(path))
    shapes = {name.lower(): kind for name, kind in meshio.xdmf.common.xdmf_to_meshio_type.items()}

    def data(parent: Any, name: str = ".") -> np.ndarray:
        return np.asarray(reader._read_data_item(parent.find(f"{name}/DataItem")))

    def block(grid: Any) -> tuple[str, np.ndarray]:
        return shapes[grid.find("Topology").get("TopologyType").lower()], data(grid, "Topology")

    main = grids[0] if grids[0].find("Topology") is not None else grids[0][0]
    others = [grid for grid in grids[1:] if grid.find("Topology") is not None]
    if any(grid.find("Attribute") is None for grid in others):
        raise CaseError(f"{path.name} holds several meshes; write the one that you mean to a file of its own")
    blocks = [block(grid) for grid in (main, *others)]
    tags = [data(grid, "Attribute").ravel() for grid in others]
    _check_tags(path.name, [(kind, values) for (kind, _), values in zip(blocks[1:], tags, strict=True)])
    cell_data = {"cell_tags": [np.full(len(blocks[0][1]), -1), *tags]} if tags else {}
    for grid in (main, *(grid[-1] for grid in grids if grid.find("Grid") is not None)):
        for attribute in grid.findall("Attribute[@Center='Cell']"):
            values = data(attribute)
            padding = [np.zeros((len(cells), *values.shape[1:])) for _, cells in blocks[1:]]
            cell_data.setdefault(attribute.get("Name", ""), [values, *padding])
    return meshio.Mesh(data(main, "Geometry"), blocks, cell_data=cell_data)


def _check_tags(name: str, tags: list[tuple[str, np.ndarray]]) -> None:
    """Raise a CaseError if two sets of tags on one kind of cell share a number, which would then be ambiguous."""
    for i, (kind, values) in enumerate(tags):
        if any(other == kind and np.isin(values, earlier).any() for other, earlier in tags[:i]):
            raise CaseError(f"{name} has several sets of tags on its {kind} cells with the same numbers; keep one")
