"""The fall of potential from a pipe's wall to each of its cells, which the mesh does not see.

It is measured as the well index is: the cells around a stretch of the network solve for that stretch as a uniform
source in uniform rock, whose exact potential is known. So bends, junctions and neighbours count as they lie.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import basix
import numpy as np
from dolfinx import fem

from darcyx.assembly.integrals import volumes
from darcyx.assembly.parallel import total
from darcyx.domain.domain import Domain
from darcyx.domain.patches import Patch
from darcyx.domain.pipes import Course, Passages
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.formats.stages import announce
from darcyx.models.terms.pipes.images import with_images
from darcyx.models.terms.wells.index import Rock, widening
from darcyx.models.terms.wells.layers import TIGHT
from darcyx.models.terms.wells.line_sources import LineSources, Strips
from darcyx.models.terms.wells.local_flow import Elements, LocalProblem
from darcyx.models.terms.wells.mirrors import Mirrors, Side, find_mirrors

_MOST_CELLS, _FEWEST_CELLS = 200, 8  # of a stretch; beside a curved boundary it is halved down to the second
_MOST_LINKS = 1000  # of a stretch, each of which feels all the others
_MARGIN = 1.1  # widths of a cell: the links this near a stretch are sources too
_REACH = {2: 4.1, 3: 2.1}  # of the patch beyond those, by dimension
_PATCH_UNKNOWNS = 60_000  # roughly; the cells that touch the pipes' own are always taken
_FLAT = 0.1  # of the pipes' distance: by how much a boundary may leave its plane
_NARROW = 3  # widths of a cell: between sides that are closer, each cell needs its images in both
_IN_TIGHT_ROCK = 2  # a mark beside the `Side`s


@dataclass(frozen=True, eq=False)
class _Stretch:
    """Indices of the pipes' cells, like those of `PipeIndex`'s arrays."""

    core: np.ndarray  # whose falls are sought
    rock: Rock
    links: np.ndarray  # the sources
    patch: Patch
    mirrors: Mirrors
    size: float  # of the cells, stretched


class PipeIndex:
    """Every rank has the pipes' cells of all. `sides` has a `Side` for each facet of each owned cell."""

    def __init__(
        self,
        domain: Domain,
        elements: Elements,
        sides: np.ndarray,
        course: Course,
        passages: Passages,
        tensors: np.ndarray,
    ) -> None:
        """`tensors` are the resistivities of all owned cells."""
        from scipy.sparse import coo_array

        self._domain, self._elements, self._sides, self._course = domain, elements, sides, course
        self._conductivities = np.linalg.det(tensors) ** (-1 / domain.dimension)
        self._own, places = np.unique(passages.cells, return_inverse=True)
        self._first = sum(domain.comm.allgather(self._own.size)[: domain.comm.rank])
        self._cells, self._tensors = self._everyones(domain.cell_ids[self._own]), self._everyones(tensors[self._own])
        self._corners = self._everyones(domain.mesh.geometry.x[domain.cell_nodes[self._own]])
        self._names = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[domain.cells]]
        self._vertices = self._everyones(self._names[self._own])
        self._centres = domain.mesh.geometry.x[domain.cell_nodes[domain.cells]].mean(axis=1)
        entries = (
            self._everyones(passages.lengths),
            (self._everyones(places + self._first), self._everyones(passages.links)),
        )
        self._lengths = coo_array(entries, shape=(self._cells.size, len(course.network.links))).tocsr()  # by cell, link

    def _everyones(self, mine: np.ndarray) -> np.ndarray:
        return np.concatenate(self._domain.comm.allgather(mine))

    def falls(self) -> tuple[np.ndarray, np.ndarray]:
        """For this rank's cells in rising order: the fall for a unit inflow per length, and the rock that it is for."""
        comm, d = self._domain.comm, self._domain.dimension
        falls, rocks = np.zeros(self._cells.size), np.zeros((self._cells.size, d, d))
        done = 0
        for turn, stretch in enumerate(self._stretches(np.argsort(self._cells)) if self._cells.size else ()):
            announce(f"placing the pipes, in cell {done + 1} of {self._cells.size}")
            done += stretch.core.size
            rocks[stretch.core] = stretch.rock.conductivity
            if turn % comm.size == comm.rank:
                falls[stretch.core] = self._measured(stretch)
        mine = slice(self._first, self._first + self._own.size)
        return total(comm, falls)[mine], rocks[mine]

    def _stretches(self, core: np.ndarray) -> Iterator[_Stretch]:
        if core.size <= _FEWEST_CELLS or (core.size <= _MOST_CELLS and self._lengths[core].nnz <= _MOST_LINKS):
            stretch = self._stretch(core)
            if core.size == 1 or (
                (core.size <= _FEWEST_CELLS or self._is_flat(stretch)) and not _spans_the_mesh(stretch)
            ):
                yield stretch
                return
        centres = self._corners[core].mean(axis=1)
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        for half in np.array_split(core[order], 2):
            yield from self._stretches(half)

    def _stretch(self, core: np.ndarray) -> _Stretch:
        from scipy.spatial import KDTree

        rock = Rock.of(np.einsum("c,cij->ij", self._lengths[core].sum(axis=1), np.linalg.inv(self._tensors[core])))
        corners = self._corners @ rock.stretch
        centres, widths = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
        distances, nearest = KDTree(centres[core]).query(centres)
        links = np.unique(self._lengths[np.flatnonzero(distances <= _MARGIN * widths[core[nearest]])].indices)
        fed = np.flatnonzero(self._lengths[:, links].sum(axis=1))
        patch = self._patch(fed, KDTree(centres[fed]), widths[fed], rock)
        axis, size = self._ends(links).reshape(-1, 3) @ rock.stretch, float(widths[core].max())
        tree = KDTree(axis)
        mirrors = find_mirrors(patch, rock.stretch, axis, size, lambda points: tree.query(points)[0])
        return _Stretch(core, rock, links, replace(patch, corners=patch.corners @ rock.stretch), mirrors, size)

    def _ends(self, links: np.ndarray) -> np.ndarray:
        return np.asarray(self._course.points[self._course.network.links[links]])

    def _patch(self, fed: np.ndarray, tree: Any, widths: np.ndarray, rock: Rock) -> Patch:
        """It lies evenly round the cells, since the elements do not know where in a cell a pipe lies."""
        domain, d = self._domain, self._domain.dimension

        def remoteness(centres: np.ndarray, vertices: np.ndarray) -> np.ndarray:
            reach = _REACH[d] * widths.max()
            distances, nearest = tree.query(centres @ rock.stretch, distance_upper_bound=reach)
            touching = np.isin(vertices, self._vertices[fed]).any(axis=1)
            return np.where(touching, 0, distances / widths.take(nearest, mode="clip")).round(6)

        cells = domain.cells[remoteness(self._centres, self._names) <= _REACH[d]]
        least = (np.linalg.det(self._tensors[fed]) ** (-1 / d)).min()
        is_tight = self._conductivities[cells] < TIGHT * least
        patch = Patch.gather(domain, cells, np.where(is_tight[:, None], _IN_TIGHT_ROCK, self._sides[cells]))
        if (tight := patch.marks[:, 0] == _IN_TIGHT_ROCK).any():
            labels = patch.mesh_data().facet_labels.reshape(patch.marks.shape)
            patch = replace(patch, marks=np.where(np.isin(labels, labels[tight]), Side.CLOSED, patch.marks))[~tight]
        far = remoteness(patch.corners.mean(axis=1), patch.vertices)
        most = _PATCH_UNKNOWNS // (self._elements.degree + 1) ** d // d
        return patch[far <= np.sort(far)[:most][-1]].joined_to(self._cells[fed])

    def _is_flat(self, stretch: _Stretch) -> bool:
        """Whether the mirrors stand well for their facets."""
        axis, corners = self._ends(stretch.links) @ stretch.rock.stretch, reference_facets(stretch.patch.cell_name)
        for plane, members in zip(stretch.mirrors.planes, stretch.mirrors.members, strict=True):
            cells, facets = np.nonzero(members)
            heights = plane.height(stretch.patch.corners[cells[:, None], corners[facets]])
            if np.abs(heights).max() > _FLAT * np.abs(plane.height(axis)).mean() + 1e-6 * stretch.size:
                return False
        return True

    def _sources(self, stretch: _Stretch) -> tuple[LineSources, np.ndarray]:
        """With their images; and the radii of each, of its wall and of its ring. Links that go straight on are one."""
        network, links = self._course.network, stretch.links
        goes_on = (np.diff(links) == 1) & (np.diff(network.owners[links], axis=0) == 0).all(axis=1)
        radii = np.column_stack([network.values("diameter") / 2, self._course.rings])
        goes_on &= np.isclose(radii[links[1:]], radii[links[:-1]], rtol=0.01, atol=0).all(axis=1)
        first, last = links[np.append(True, ~goes_on)], links[np.append(~goes_on, True)]
        ends, radii = np.stack([self._ends(first)[:, 0], self._ends(last)[:, 1]], axis=1), radii[first]
        spans = ends[:, 1] - ends[:, 0]
        strengths = np.linalg.norm(spans, axis=1) / np.linalg.norm(spans @ stretch.rock.stretch, axis=1)
        if self._domain.dimension == 3:
            radii *= widening(across(spans), stretch.rock.conductivity)[:, None]
        kind = Strips if self._domain.dimension == 2 else LineSources
        return with_images(kind(ends @ stretch.rock.stretch, strengths), radii, stretch.mirrors, stretch.size)

    def _measured(self, stretch: _Stretch) -> np.ndarray:
        patch, (sources, radii), local = stretch.patch, self._sources(stretch), stretch.patch.domain()
        lengths, place = self._lengths[:, stretch.links], np.argsort(local.rows)
        fed = np.flatnonzero(lengths.sum(axis=1))
        cells = place[np.searchsorted(patch.ids, self._cells[fed])].astype(np.int32)
        inflow = local.in_cells(cells, lengths.sum(axis=1)[fed] / volumes(local, cells))

        outer = local.outer_facets
        sides = stretch.mirrors.sides(patch.marks.shape)[local.rows[outer[:, 0]], outer[:, 1]]
        given, zero, closed = (outer[sides == side] for side in (Side.OTHER, Side.LEVEL, Side.CLOSED))
        if not len(given) + len(zero):  # the patch is a whole mesh of a few cells
            given, closed = closed, given
        problem = LocalProblem(local, inflow, _on_facets(local, given, sources, radii[:, 1]), given, zero, closed)
        means = self._elements.solve(problem).means()[place[np.searchsorted(patch.ids, self._cells[stretch.core])]]

        own = np.unique(lengths[stretch.core].indices)
        lengths = lengths[stretch.core][:, own]
        ends, gauss = self._ends(stretch.links[own]) @ stretch.rock.stretch, (1 - 1 / math.sqrt(3)) / 2
        at_walls = (
            sum(sources.potential(ends[:, 0] + t * (ends[:, 1] - ends[:, 0]), radii[:, 0]) for t in (gauss, 1 - gauss))
            / 2
        )
        return np.asarray(lengths @ at_walls / lengths.sum(axis=1) - means)


def _spans_the_mesh(stretch: _Stretch) -> bool:
    """Return whether a stretch of a plan view is near to two opposite sides that lie far apart.

    The flow from all its images would then drown the local fall that is to be measured.
    """
    pairs = itertools.combinations(stretch.mirrors.planes, 2) if len(stretch.rock.conductivity) == 2 else ()
    return any(a.normal @ b.normal < -0.9 and -a.height(b.point) > _NARROW * stretch.size for a, b in pairs)


def across(axes: np.ndarray) -> np.ndarray:
    """Two unit vectors normal to each."""
    return np.asarray(np.linalg.svd(axes[:, None])[2][:, 1:])


def _on_facets(local: Domain, facets: np.ndarray, sources: LineSources, radii: np.ndarray) -> fem.Function:
    """The sources' potential, which is right on these facets alone."""
    potential = fem.Function(local.discontinuous(2))
    nodes, d = potential.function_space.element.interpolation_points, local.dimension
    corners = basix.geometry(local.cell_type)[reference_facets(local.cell_name)]
    normals = np.linalg.svd(corners[:, 1:] - corners[:, :1])[2][:, d - 1]
    on_facet = np.abs(np.einsum("fni,fi->fn", nodes - corners[:, :1], normals)) < 1e-9
    facet, node = np.nonzero(on_facet[facets[:, 1]])
    points = local.points_in(facets[:, 0], nodes)[facet, node]
    grid = (points / np.ptp(local.mesh.geometry.x, axis=0).max()).round(9)
    _, first, again = np.unique(grid, axis=0, return_index=True, return_inverse=True)
    potential.x.array.reshape(-1, len(nodes))[facets[facet, 0], node] = sources.potential(points[first], radii)[again]
    return potential
