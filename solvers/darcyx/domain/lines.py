"""Rivers and drains in the mesh: the cells that they cross, or the facets that they lie on."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from darcyx.assembly.integrals import areas
from darcyx.assembly.parallel import total
from darcyx.domain.boundaries import are_outer
from darcyx.domain.domain import Domain
from darcyx.domain.surface import top_facets
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import reference_facets

_CHUNK = 32  # links, which follow one another and so lie close together
_SLACK = 1e-7  # of a cell, within which a line touches it
_SHORTEST = 1e-5  # of a cell; a line that only touches a vertex has less in it
_LOST = 1e-3  # of a line's length, from which on it is said to leave the mesh


@dataclass(frozen=True, eq=False)
class Crossings:
    """Of one boundary with this rank's cells. Points are in the mesh's own coordinates."""

    cells: np.ndarray
    facets: np.ndarray  # the facet of its cell that each lies on, or -1
    sizes: np.ndarray  # lengths; of facets in 3D, areas
    centres: np.ndarray
    normals: np.ndarray  # level, across the line
    means: np.ndarray  # of the columns that were given for the links

    def __getitem__(self, chosen: np.ndarray) -> Self:
        return type(self)(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def points(self, domain: Domain) -> np.ndarray:
        """The centres' three true coordinates."""
        points = np.tile(domain.origin, (self.cells.size, 1))
        points[:, domain.frame.axes] += self.centres
        return points

    def outlines(self, domain: Domain, is_line: bool) -> np.ndarray:
        """For pictures: the ends of each piece of a line, or else the vertices of each facet."""
        if not is_line:
            return np.asarray(domain.nodes[domain.facet_nodes(np.column_stack([self.cells, self.facets]))])
        halves = np.zeros((self.cells.size, 1, 3))
        halves[:, 0, domain.frame.axes[:2]] = self.normals[:, 1::-1] * [1, -1] * self.sizes[:, None] / 2
        return np.asarray(self.points(domain)[:, None] + halves * [[-1], [1]])


def facet_planes(corners: np.ndarray, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """The midpoints and the outward normals of the facets of cells with these corners."""
    vertices = corners[:, reference_facets(shape)]
    midpoints = vertices.mean(axis=2)
    normals = np.linalg.svd(vertices - midpoints[:, :, None])[2][..., -1, :]
    outwards = np.einsum("cfi,cfi->cf", normals, midpoints - corners.mean(axis=1, keepdims=True))
    return midpoints, normals * np.sign(outwards)[..., None]


def corners_of(domain: Domain, cells: np.ndarray) -> np.ndarray:
    return np.asarray(domain.mesh.geometry.x[domain.cell_nodes[cells], : domain.dimension])


def on_facets(domain: Domain, facets: np.ndarray) -> Crossings:
    """The two sides of an inner facet each get half of it."""
    sizes = areas(domain, facets) * np.where(are_outer(domain, facets), 1, 0.5)
    (cells, own), rows = facets.T, np.arange(len(facets))
    midpoints, normals = facet_planes(corners_of(domain, cells), domain.cell_name)
    return Crossings(cells, own, sizes, midpoints[rows, own], normals[rows, own], np.empty((len(facets), 0)))


def _near(corners: np.ndarray, ends: np.ndarray, slack: np.ndarray) -> Iterator[np.ndarray]:
    """Pairs of a link and a cell whose boxes meet."""
    lower, upper = corners.min(axis=1) - slack[:, None], corners.max(axis=1) + slack[:, None]
    for start in range(0, len(ends), _CHUNK):
        low, high = ends[start : start + _CHUNK].min(axis=1), ends[start : start + _CHUNK].max(axis=1)
        near = np.flatnonzero(((lower <= high.max(axis=0)) & (upper >= low.min(axis=0))).all(axis=1))
        links, cells = np.nonzero(((lower[near] <= high[:, None]) & (upper[near] >= low[:, None])).all(axis=2))
        yield np.column_stack([start + links, near[cells]])


def _clipped(corners: np.ndarray, shape: str, ends: np.ndarray, slack: float) -> tuple[np.ndarray, ...]:
    """Each piece of a link within a convex cell: the link, the cell, and from where to where along the link."""
    widths = np.ptp(corners, axis=1).max(axis=1)
    links, cells = np.concatenate(list(_near(corners, ends, _SLACK * widths + slack))).T
    midpoints, normals = facet_planes(corners[cells], shape)
    starts, spans = ends[links, 0], ends[links, 1] - ends[links, 0]
    room = np.einsum("pfi,pfi->pf", normals, midpoints - starts[:, None]) + _SLACK * widths[cells, None] + slack
    rates = np.einsum("pfi,pi->pf", normals, spans)
    with np.errstate(over="ignore"):
        crossed = room / np.where(rates == 0, 1e-300, rates)
    first = np.where(rates < 0, crossed, 0).max(axis=1, initial=0).clip(max=1)
    last = np.where(rates >= 0, crossed, 1).min(axis=1, initial=1).clip(min=0)
    kept = (last - first) * np.linalg.norm(spans, axis=1) > _SHORTEST * widths[cells]
    return links[kept], cells[kept], first[kept], last[kept]


def _own_shares(domain: Domain, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """The lengths of this rank's intervals, where those that overlap share evenly, as cells along an edge do."""
    all_starts, all_stops = (np.sort(np.concatenate(domain.comm.allgather(item))) for item in (starts, stops))
    marks = np.union1d(all_starts, all_stops)
    counts = np.searchsorted(all_starts, marks, "right") - np.searchsorted(all_stops, marks, "right")
    sums = np.append(0, np.cumsum(np.diff(marks) / np.maximum(counts[:-1], 1)))
    return np.asarray(sums[np.searchsorted(marks, stops)] - sums[np.searchsorted(marks, starts)])


def along_line(domain: Domain, ends: np.ndarray, columns: np.ndarray, key: str) -> Crossings:
    """`ends` are those of its links. In 3D, a line without heights lies on the top of the mesh."""
    d, axes = domain.dimension, list(domain.frame.axes)
    is_draped = d > ends.shape[2]
    ends = ends[..., axes] - domain.origin[axes] if ends.shape[2] == 3 else ends - domain.origin[axes[:2]]
    if is_draped:
        tops = top_facets(domain)[0]
        corners = domain.mesh.geometry.x[domain.facet_nodes(tops), :2]
        shape = "triangle" if domain.simplices else "quadrilateral"
    else:
        corners, shape = corners_of(domain, domain.cells), domain.cell_name
    links, places, first, last = _clipped(corners, shape, ends, domain.frame.slack)
    spans = ends[:, 1] - ends[:, 0]
    whole = np.linalg.norm(spans, axis=1)
    lengths = whole[links] * _own_shares(domain, links + first, links + last)
    _check_length(domain, total(domain.comm, lengths.sum()), whole.sum(), ends.shape[2] == 3, key)

    places, again = np.unique(places, return_inverse=True)
    sizes = np.bincount(again, lengths, places.size)

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((places.size, *values.shape[1:]))
        np.add.at(sums, again, (values.T * lengths / sizes[again]).T)
        return sums

    centres = mean(ends[links, 0] + (first + last)[:, None] / 2 * spans[links])
    in_plan = spans[links, :2] / whole[links, None]
    normals = np.pad(np.linalg.eigh(mean(in_plan[:, :, None] * in_plan[:, None]))[1][..., 0], ((0, 0), (0, d - 2)))
    if is_draped:
        roofs = on_facets(domain, tops[places])
        rises = np.einsum("pi,pi->p", roofs.centres[:, :2] - centres, roofs.normals[:, :2]) / roofs.normals[:, 2]
        places, centres = roofs.cells, np.column_stack([centres, roofs.centres[:, 2] + rises])
    return Crossings(places.astype(np.int32), np.full(places.size, -1), sizes, centres, normals, mean(columns[links]))


def _check_length(domain: Domain, inside: float, whole: float, has_heights: bool, key: str) -> None:
    frame, hint = domain.frame, "; with x and y alone, it would lie on the mesh's top" * has_heights
    if not inside:
        span = f"{frame.place(frame.lower)} to {frame.place(frame.upper)} m"
        raise CaseError(f"lies outside the mesh, which spans {span}{hint}", key)
    if whole - inside > _LOST * whole:
        remark = f"{whole - inside:.4g} of the {whole:.4g} m of {key} lie outside the mesh, and are left out{hint}"
        said = domain.warnings if has_heights else domain.notes
        said += [remark] * (remark not in said)
