"""Placing rivers and drains in the mesh: the cells that they cross, or the facets that they lie on."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from darcyx.assembly.integrals import areas
from darcyx.assembly.parallel import total
from darcyx.case.formulas import Node, terms_in_space
from darcyx.case.intervals import breakpoints
from darcyx.domain.boundaries import are_outer
from darcyx.domain.domain import Domain
from darcyx.domain.neighbours import values_across_facets
from darcyx.domain.surface import top_facets
from darcyx.formats.boxes import bounding_boxes, overlapping
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import reference_facets

_PAIRS_PER_CHUNK = 100_000  # how many pairs of a link and a cell are clipped at once
_MAX_CHANGE = 0.1  # the largest relative change of a formula along one piece
_TOUCH_TOLERANCE = 1e-7  # a line touches a cell if it comes within this share of the cell's width
_MIN_CROSSING_SHARE = 1e-5  # the shortest crossing, relative to the cell; a line that only touches a vertex has less
_MAX_UNREPORTED_OUTSIDE = 1e-3  # the user is told if more than this share of a line lies outside the mesh
_MAX_LINKS_ACROSS_STRIP = 128


@dataclass(frozen=True, eq=False)
class LinePieces:
    """The straight parts of some crossings, along each of which the boundary's data vary little."""

    crossings: np.ndarray  # the crossing that each piece belongs to
    links: np.ndarray  # the link of the given line that each piece comes from
    sizes: np.ndarray
    centres: np.ndarray


@dataclass(frozen=True, eq=False)
class Crossings:
    """The places where one river passes through this rank's cells. Points are in the mesh's own coordinates."""

    cells: np.ndarray
    facets: np.ndarray  # the facet of its cell that each lies on, or -1
    sizes: np.ndarray  # the lengths of the crossings, or the areas of facets in 3D
    centres: np.ndarray
    normals: np.ndarray  # the horizontal unit normals of the line
    pieces: LinePieces

    def points(self, domain: Domain) -> np.ndarray:
        """Return the three true coordinates of the centre of each crossing."""
        return domain.true_points(self.centres)

    def outlines(self, domain: Domain, is_line: bool) -> np.ndarray:
        """Return the two ends of each crossing of a line, or else the vertices of each facet, for pictures."""
        if not is_line:
            return np.asarray(domain.nodes[domain.facet_nodes(np.column_stack([self.cells, self.facets]))])
        halves = np.zeros((self.cells.size, 1, 3))
        halves[:, 0, domain.frame.axes[:2]] = self.normals[:, 1::-1] * [1, -1] * self.sizes[:, None] / 2
        return np.asarray(self.points(domain)[:, None] + halves * [[-1], [1]])


def facet_planes(corners: np.ndarray, shape: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the midpoints and the outward unit normals of the facets of cells with these corners."""
    vertices = corners[:, reference_facets(shape)]
    midpoints = vertices.mean(axis=2)
    normals = np.linalg.svd(vertices - midpoints[:, :, None])[2][..., -1, :]
    outwards = np.einsum("cfi,cfi->cf", normals, midpoints - corners.mean(axis=1, keepdims=True))
    return midpoints, normals * np.sign(outwards)[..., None]


def corners_of(domain: Domain, cells: np.ndarray) -> np.ndarray:
    """Return the vertices of each of these cells, in the mesh's own coordinates."""
    return np.asarray(domain.mesh.geometry.x[domain.cell_nodes[cells], : domain.dimension])


def crossings_of_facets(domain: Domain, facets: np.ndarray, above_steps: np.ndarray | None = None) -> Crossings:
    """Return the crossings of a boundary that is given by facets.

    The two sides of an inner facet each get half of it. Where `above_steps` marks one of them, by cell and facet, the
    other gets it all.
    """
    shares = np.where(are_outer(domain, facets), 1, 0.5)
    if above_steps is not None:
        shares[values_across_facets(domain, 1.0 * above_steps)[tuple(facets.T)] > 0] = 1
        is_kept = ~above_steps[tuple(facets.T)]
        facets, shares = facets[is_kept], shares[is_kept]
    (cells, own), rows, sizes = facets.T, np.arange(len(facets)), areas(domain, facets) * shares
    midpoints, normals = (item[rows, own] for item in facet_planes(corners_of(domain, cells), domain.cell_name))
    return Crossings(cells, own, sizes, midpoints, normals, LinePieces(rows, rows, sizes, midpoints))


def _clip_to_cells(
    corners: np.ndarray, shape: str, ends: np.ndarray, slack: float, excluded: np.ndarray | None
) -> tuple[np.ndarray, ...]:
    """Return each piece of a link within a convex cell: the link, the cell, and from where to where along the link.

    Pieces that lie on the `excluded` facets are left out.
    """
    widths = np.ptp(corners, axis=1).max(axis=1)
    margins = _TOUCH_TOLERANCE * widths + slack
    pairs = np.array(overlapping(bounding_boxes(ends), bounding_boxes(corners, margins)))

    def clip(links: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, ...]:
        near, again = np.unique(cells, return_inverse=True)
        midpoints, normals = (item[again] for item in facet_planes(corners[near], shape))
        starts, spans = ends[links, 0], ends[links, 1] - ends[links, 0]
        room = np.einsum("pfi,pfi->pf", normals, midpoints - starts[:, None]) + margins[cells, None]
        rates = np.einsum("pfi,pi->pf", normals, spans)
        with np.errstate(over="ignore"):
            crossed = room / np.where(rates == 0, 1e-300, rates)
        first = np.where(rates < 0, crossed, 0).max(axis=1, initial=0).clip(max=1)
        last = np.where(rates >= 0, crossed, 1).min(axis=1, initial=1).clip(min=0)
        kept = (last - first) * np.linalg.norm(spans, axis=1) > _MIN_CROSSING_SHARE * widths[cells]
        if excluded is not None:
            furthest = room - np.minimum(first[:, None] * rates, last[:, None] * rates)
            kept &= ~(excluded[cells] & (furthest <= 2 * margins[cells, None])).any(axis=1)
        return links[kept], cells[kept], first[kept], last[kept]

    found = [clip(*chunk) for chunk in np.array_split(pairs, 1 + pairs.shape[1] // _PAIRS_PER_CHUNK, axis=1)]
    return tuple(map(np.concatenate, zip(*found, strict=True)))


def _cut_where_data_change(domain: Domain, ends: np.ndarray, formulas: Sequence[Node]) -> tuple[np.ndarray, np.ndarray]:
    """Return shorter links, along which the formulas neither jump nor vary much, and the given link of each."""
    is_draped = ends.shape[2] < domain.dimension
    true_ends = domain.true_points(np.pad(ends, ((0, 0), (0, 0), (0, is_draped))))
    terms = dict.fromkeys(term for formula in formulas for term in terms_in_space(formula))
    cuts = [breakpoints(term, true_ends, _MAX_CHANGE) for term in terms if not (is_draped and "z" in term.variables)]
    links, starts = map(np.concatenate, zip((np.arange(len(ends)), np.zeros(len(ends))), *cuts, strict=True))
    order = np.lexsort((starts, links))
    links, starts = links[order], starts[order]
    stops = np.where(np.diff(links, append=-1) == 0, np.roll(starts, -1), 1)
    along = np.column_stack([starts, stops])[..., None]
    return (1 - along) * ends[links, :1] + along * ends[links, 1:], links


def _own_shares(domain: Domain, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Return the lengths of this rank's intervals, with overlapping parts shared evenly, as among the cells along an
    edge.
    """
    all_starts, all_stops = (np.sort(np.concatenate(domain.comm.allgather(item))) for item in (starts, stops))
    marks = np.union1d(all_starts, all_stops)
    counts = np.searchsorted(all_starts, marks, "right") - np.searchsorted(all_stops, marks, "right")
    sums = np.append(0, np.cumsum(np.diff(marks) / np.maximum(counts[:-1], 1)))
    return np.asarray(sums[np.searchsorted(marks, stops)] - sums[np.searchsorted(marks, starts)])


def _as_strips(
    domain: Domain,
    corners: np.ndarray,
    ends: np.ndarray,
    links: np.ndarray,
    own_widths: np.ndarray,
    lengths: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return parallel links that make each link of a line in 3D as wide as the case's own cells, with the link that
    each belongs to and the width that it stands for.

    A line is as wide as its cells, so refining them would narrow it, and its flow would fall without a limit. The last
    three arguments describe its pieces in the refined cells, which have these `corners`.
    """
    across = (ends[:, 1] - ends[:, 0])[:, 1::-1] * [1, -1]
    across /= np.linalg.norm(across, axis=1, keepdims=True).clip(1e-300)
    own = np.linalg.norm(own_widths * across[links], axis=1)
    sums = total(domain.comm, [np.bincount(links, lengths * x, len(ends)) for x in (own, 1)])
    widths = sums[0] / sums[1].clip(1e-300)

    # One link runs between each two vertices, as seen along the strip, so that no cell in it is left without water.
    near, cells = overlapping(bounding_boxes(ends[..., :2], widths / 2), bounding_boxes(corners[..., :2]))
    offsets = np.einsum("pvi,pi->pv", corners[cells, :, :2] - ends[near, :1, :2], across[near])
    places = (offsets / widths[near, None].clip(1e-100)).clip(-0.5, 0.5).round(6)
    marks = np.unique(np.column_stack([near.repeat(places.shape[1]), places.ravel()]), axis=0)
    marks, lanes = np.vstack(domain.comm.allgather(marks)), []
    for link in np.flatnonzero(widths):
        sides = np.union1d(marks[marks[:, 0] == link, 1], [-0.5, 0.5])
        sides = np.quantile(sides, np.linspace(0, 1, min(sides.size, _MAX_LINKS_ACROSS_STRIP + 1))) * widths[link]
        lanes.append([np.full(sides.size - 1, link), (sides[:-1] + sides[1:]) / 2, np.diff(sides)])
    owners, middles, lane_widths = map(np.concatenate, zip(*lanes, strict=True))
    shifts = np.pad(middles[:, None] * across[owners], ((0, 0), (0, ends.shape[2] - 2)))
    return ends[owners] + shifts[:, None], owners, lane_widths


def crossings_of_line(
    domain: Domain, ends: np.ndarray, key: str, where: Node | None, data: Sequence[Node], above_steps: np.ndarray | None
) -> Crossings:
    """Return the crossings of a line whose links have these `ends`, as far as the condition `where` holds on it.

    `data` are the formulas that will be averaged along it, and `above_steps` is as for `crossings_of_facets`. In 3D, a
    line without heights lies on the top of the mesh.
    """
    d, axes = domain.dimension, list(domain.frame.axes)
    is_draped = d > ends.shape[2]
    ends = ends[..., axes] - domain.origin[axes] if ends.shape[2] == 3 else ends - domain.origin[axes[:2]]
    ends, given_links = _cut_where_data_change(domain, ends, [*data, *filter(None, [where])])
    if is_draped:
        tops = top_facets(domain)[0]
        corners = domain.mesh.geometry.x[domain.facet_nodes(tops), :2]
        shape = "triangle" if domain.simplices else "quadrilateral"
    else:
        corners, shape = corners_of(domain, domain.cells), domain.cell_name

    def pieces_of(ends: np.ndarray) -> tuple[np.ndarray, ...]:
        links, cells, first, last = _clip_to_cells(corners, shape, ends, domain.frame.slack, above_steps)
        lengths = np.linalg.norm(ends[links, 1] - ends[links, 0], axis=1) * _own_shares(
            domain, links + first, links + last
        )
        return links, cells, first, last, lengths

    links, cells, first, last, lengths = pieces_of(ends)
    inside = total(domain.comm, np.bincount(links, lengths, len(ends)))
    _check_length(domain, inside.sum(), np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1).sum(), ends.shape[2] == 3, key)
    if domain.own_widths is not None:
        own_widths = domain.own_widths[tops[cells, 0] if is_draped else cells]
        ends, owners, lane_widths = _as_strips(domain, corners, ends, links, own_widths, lengths)
        links, cells, first, last, lengths = pieces_of(ends)
        lengths = lengths * lane_widths[links]
        of_strips = total(domain.comm, np.bincount(owners[links], lengths, inside.size))
        lengths, given_links = lengths * inside[owners[links]] / of_strips[owners[links]], given_links[owners]

    spans = ends[:, 1] - ends[:, 0]
    whole = np.linalg.norm(spans, axis=1)
    centres = ends[links, 0] + (first + last)[:, None] / 2 * spans[links]
    facets = np.full(domain.local_count, -1)  # by cell
    if is_draped:
        # A strip is a part of the top. Its cells' own heads would approach those of the top only at first order.
        facets[tops[cells, 0]] = tops[cells, 1] if domain.own_widths is not None else -1
        top_crossings = crossings_of_facets(domain, tops[cells])
        rises = (
            np.einsum("pi,pi->p", top_crossings.centres[:, :2] - centres, top_crossings.normals[:, :2])
            / top_crossings.normals[:, 2]
        )
        cells, centres = top_crossings.cells, np.column_stack([centres, top_crossings.centres[:, 2] + rises])
    if where is not None:
        chosen = domain.frame.select(where, domain.true_points(centres))
        links, cells, lengths, centres = links[chosen], cells[chosen], lengths[chosen], centres[chosen]
        if not domain.any(chosen):
            raise CaseError("selects no part of the line", f"{key}.where")
    cells, crossings = np.unique(cells, return_inverse=True)
    sizes = np.bincount(crossings, lengths, cells.size)

    def mean(values: np.ndarray) -> np.ndarray:
        sums = np.zeros((cells.size, *values.shape[1:]))
        np.add.at(sums, crossings, (values.T * lengths / sizes[crossings]).T)
        return sums

    in_plan = spans[links, :2] / whole[links, None]
    normals = np.pad(np.linalg.eigh(mean(in_plan[:, :, None] * in_plan[:, None]))[1][..., 0], ((0, 0), (0, d - 2)))
    pieces = LinePieces(crossings, given_links[links], lengths, centres)
    return Crossings(cells.astype(np.int32), facets[cells], sizes, mean(centres), normals, pieces)


def _check_length(domain: Domain, inside: float, whole: float, has_heights: bool, key: str) -> None:
    """Refuse a line that misses the mesh, and tell the user if part of it lies outside."""
    frame, hint = domain.frame, "; with x and y alone, it would lie on the mesh's top" * has_heights
    if not inside:
        raise CaseError(f"lies outside the mesh, which spans {frame.span}{hint}", key)
    if whole - inside > _MAX_UNREPORTED_OUTSIDE * whole:
        remark = f"{whole - inside:.4g} of the {whole:.4g} m of {key} lie outside the mesh, and are left out{hint}"
        (domain.warn if has_heights else domain.note)(remark)
