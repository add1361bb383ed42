"""The pipe index: the fall of potential from a pipe's wall to each of its cells, which the mesh does not resolve.

It is measured as the well index is. The cells around a stretch of the network solve for that stretch as a uniform
source in a uniform medium, whose exact potential is known. So bends, junctions and neighbours all count as they lie.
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
from darcyx.domain.pipes import Passages, PipeCourse
from darcyx.formats.meshes.mesh_data import reference_facets
from darcyx.formats.stages import announce_stage
from darcyx.models.components.images.line_sources import LineSources, Strips
from darcyx.models.components.images.mirrors import ImagePlanes, Side, are_facing, find_image_planes
from darcyx.models.components.pipes.images import with_images
from darcyx.models.components.wells.index import UniformMedium, wall_widening_factor
from darcyx.models.components.wells.layers import AQUITARD_RATIO
from darcyx.models.elements.local_flow import Elements, LocalProblem

# Bounds on the cells of one stretch; beside a curved boundary, it is halved down to the second.
_MAX_CELLS, _MIN_CELLS = 200, 8
_MAX_LINKS = 1000  # the most links in one stretch, each of which interacts with all the others
_SOURCE_MARGIN = 1.1  # links within this many cell widths of a stretch are sources too
_PATCH_REACH = {2: 4.1, 3: 2.1}  # by dimension, how many cell widths the patch reaches beyond those sources
_PATCH_UNKNOWNS = 60_000  # a rough limit on a patch; the cells that touch the pipes' own cells are always taken
_PLANE_TOLERANCE = 0.1  # a boundary may depart from its image plane by this share of its distance from the pipes
_NARROW_GAP_CELLS = 3  # between sides that are closer than this many cell widths, each cell needs its images in both
_TIGHT_FACET_MARK = 2  # a mark for the facets of nearly impermeable cells, which differs from every `Side`


@dataclass(frozen=True, eq=False)
class _Stretch:
    """A part of the network whose index one local problem measures.

    Its cells are indices into the arrays of `PipeIndex`.
    """

    core: np.ndarray  # the cells whose index is sought
    medium: UniformMedium
    links: np.ndarray  # the links that are sources
    patch: Patch
    image_planes: ImagePlanes
    size: float  # the size of the cells in stretched coordinates


class PipeIndex:
    """Computes the pipe index, which is the resistance between a pipe's wall and its cell, for all cells that pipes
    pass.

    `sides` has a `Side` for each facet of each owned cell.
    """

    def __init__(
        self,
        domain: Domain,
        elements: Elements,
        sides: np.ndarray,
        course: PipeCourse,
        passages: Passages,
        tensors: np.ndarray,
    ) -> None:
        """Gather the pipes' cells of all ranks on every rank. `tensors` are the resistivities of all owned cells."""
        from scipy.sparse import coo_array

        self._domain, self._elements, self._sides, self._course = domain, elements, sides, course
        self._conductivities = np.linalg.det(tensors) ** (-1 / domain.dimension)
        self._own, places = np.unique(passages.cells, return_inverse=True)
        self._first = sum(domain.comm.allgather(self._own.size)[: domain.comm.rank])
        self._cells, self._tensors = (
            self._gather_rows(domain.cell_ids[self._own]),
            self._gather_rows(tensors[self._own]),
        )
        self._corners = self._gather_rows(domain.mesh.geometry.x[domain.cell_nodes[self._own]])
        self._names = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[domain.cells]]
        self._vertices = self._gather_rows(self._names[self._own])
        self._centres = domain.mesh.geometry.x[domain.cell_nodes[domain.cells]].mean(axis=1)
        entries = (
            self._gather_rows(passages.lengths),
            (self._gather_rows(places + self._first), self._gather_rows(passages.links)),
        )
        self._lengths = coo_array(entries, shape=(self._cells.size, len(course.network.links))).tocsr()  # by cell, link

    def _gather_rows(self, mine: np.ndarray) -> np.ndarray:
        """Return the rows of an array from all ranks, one rank after another."""
        return np.concatenate(self._domain.comm.allgather(mine))

    def falls(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the fall for a unit inflow per length in each of this rank's pipe cells, and the conductivity that it
        holds for.
        """
        comm, d = self._domain.comm, self._domain.dimension
        falls, media = np.zeros(self._cells.size), np.zeros((self._cells.size, d, d))
        done = 0
        for turn, stretch in enumerate(self._stretches(np.argsort(self._cells)) if self._cells.size else ()):
            announce_stage(f"placing the pipes, in cell {done + 1} of {self._cells.size}")
            done += stretch.core.size
            media[stretch.core] = stretch.medium.conductivity
            if turn % comm.size == comm.rank:
                falls[stretch.core] = self._wall_potential_excess(stretch)
        mine = slice(self._first, self._first + self._own.size)
        return total(comm, falls)[mine], media[mine]

    def _stretches(self, core: np.ndarray) -> Iterator[_Stretch]:
        """Yield stretches that cover these cells, halving each until it is small and its image planes suit it."""
        if core.size <= _MIN_CELLS or (core.size <= _MAX_CELLS and self._lengths[core].nnz <= _MAX_LINKS):
            stretch = self._build_stretch(core)
            if not (is_joined := np.isin(self._cells[core], stretch.patch.ids)).all():
                yield from itertools.chain(self._stretches(core[is_joined]), self._stretches(core[~is_joined]))
                return
            if core.size == 1 or (
                (core.size <= _MIN_CELLS or self._fits_image_planes(stretch)) and not _spans_the_mesh(stretch)
            ):
                yield stretch
                return
        centres = self._corners[core].mean(axis=1)
        order = np.argsort(centres[:, np.ptp(centres, axis=0).argmax()], kind="stable")
        for half in np.array_split(core[order], 2):
            yield from self._stretches(half)

    def _build_stretch(self, core: np.ndarray) -> _Stretch:
        """Return the stretch of some cells. Its patch lacks those that water cannot reach from the first."""
        from scipy.spatial import KDTree

        medium = UniformMedium.of(
            np.einsum("c,cij->ij", self._lengths[core].sum(axis=1), np.linalg.inv(self._tensors[core]))
        )
        corners = self._corners @ medium.stretch
        centres, widths = corners.mean(axis=1), np.ptp(corners, axis=1).max(axis=1)
        distances, nearest = KDTree(centres[core]).query(centres)
        links = np.unique(self._lengths[np.flatnonzero(distances <= _SOURCE_MARGIN * widths[core[nearest]])].indices)
        fed = self._cells_along(links)
        patch = self._patch_around(fed, KDTree(centres[fed]), widths[fed], medium)
        # A pipe beyond an aquitard has no effect here, and the two sides of the aquitard are no pair of image planes.
        is_reached = np.isin(self._cells[fed], patch.joined_to(self._cells[core[:1]]).ids)
        links = np.intersect1d(links, self._lengths[fed[is_reached]].indices)
        patch = patch.joined_to(self._cells[self._cells_along(links)])
        axis, size = self._link_ends(links).reshape(-1, 3) @ medium.stretch, float(widths[core].max())
        tree = KDTree(axis)
        image_planes = find_image_planes(patch, medium.stretch, axis, size, lambda points: tree.query(points)[0])
        return _Stretch(core, medium, links, replace(patch, corners=patch.corners @ medium.stretch), image_planes, size)

    def _cells_along(self, links: np.ndarray) -> np.ndarray:
        return np.flatnonzero(self._lengths[:, links].sum(axis=1))

    def _link_ends(self, links: np.ndarray) -> np.ndarray:
        return np.asarray(self._course.points[self._course.network.links[links]])

    def _patch_around(self, fed: np.ndarray, tree: Any, widths: np.ndarray, medium: UniformMedium) -> Patch:
        """Return a patch that reaches equally far around the fed cells, since the elements do not know where in a cell
        a pipe lies.
        """
        domain, d = self._domain, self._domain.dimension

        def remoteness(centres: np.ndarray, vertices: np.ndarray) -> np.ndarray:
            reach = _PATCH_REACH[d] * widths.max()
            distances, nearest = tree.query(centres @ medium.stretch, distance_upper_bound=reach)
            touching = np.isin(vertices, self._vertices[fed]).any(axis=1)
            return np.where(touching, 0, distances / widths.take(nearest, mode="clip")).round(6)

        own, far = np.linalg.det(self._tensors[fed]) ** (-1 / d), remoteness(self._centres, self._names)
        # Far more conductive cells add next to no resistance, so the index must not make up for their errors.
        is_conductive = (AQUITARD_RATIO * self._conductivities > own.max()) & (far > 0)
        cells = domain.cells[(far <= _PATCH_REACH[d]) & ~is_conductive]
        is_tight = self._conductivities[cells] < AQUITARD_RATIO * own.min()
        patch = Patch.gather(domain, cells, np.where(is_tight[:, None], _TIGHT_FACET_MARK, self._sides[cells]))
        if (tight := patch.marks[:, 0] == _TIGHT_FACET_MARK).any():
            labels = patch.mesh_data().facet_labels.reshape(patch.marks.shape)
            patch = replace(patch, marks=np.where(np.isin(labels, labels[tight]), Side.NO_FLOW, patch.marks))[~tight]
        far = remoteness(patch.corners.mean(axis=1), patch.vertices)
        most = _PATCH_UNKNOWNS // (self._elements.degree + 1) ** d // d
        return patch[far <= np.sort(far)[:most][-1]]

    def _fits_image_planes(self, stretch: _Stretch) -> bool:
        """Return whether the image planes of a stretch are close to the facets that they stand for."""
        axis, corners = (
            self._link_ends(stretch.links) @ stretch.medium.stretch,
            reference_facets(stretch.patch.cell_name),
        )
        for plane, members in zip(stretch.image_planes.planes, stretch.image_planes.members, strict=True):
            cells, facets = np.nonzero(members)
            heights = plane.height(stretch.patch.corners[cells[:, None], corners[facets]])
            if np.abs(heights).max() > _PLANE_TOLERANCE * np.abs(plane.height(axis)).mean() + 1e-6 * stretch.size:
                return False
        return True

    def _sources_with_images(self, stretch: _Stretch) -> tuple[LineSources, np.ndarray]:
        """Return a stretch's sources with their images, and the radii of the wall and the ring of each.

        Links in a straight line are merged.
        """
        network, links = self._course.network, stretch.links
        goes_on = (np.diff(links) == 1) & (np.diff(network.owners[links], axis=0) == 0).all(axis=1)
        radii = np.column_stack([network.values("diameter") / 2, self._course.rings])
        goes_on &= np.isclose(radii[links[1:]], radii[links[:-1]], rtol=0.01, atol=0).all(axis=1)
        first, last = links[np.append(True, ~goes_on)], links[np.append(~goes_on, True)]
        ends, radii = np.stack([self._link_ends(first)[:, 0], self._link_ends(last)[:, 1]], axis=1), radii[first]
        spans = ends[:, 1] - ends[:, 0]
        strengths = np.linalg.norm(spans, axis=1) / np.linalg.norm(spans @ stretch.medium.stretch, axis=1)
        if self._domain.dimension == 3:
            radii *= wall_widening_factor(normal_basis(spans), stretch.medium.conductivity)[:, None]
        kind = Strips if self._domain.dimension == 2 else LineSources
        return with_images(kind(ends @ stretch.medium.stretch, strengths), radii, stretch.image_planes, stretch.size)

    def _wall_potential_excess(self, stretch: _Stretch) -> np.ndarray:
        """Return the exact potential at the wall less the elements' mean potential, in each core cell of a stretch."""
        patch, (sources, radii), local = stretch.patch, self._sources_with_images(stretch), stretch.patch.domain()
        lengths, place = self._lengths[:, stretch.links], np.argsort(local.rows)
        fed = self._cells_along(stretch.links)
        cells = place[np.searchsorted(patch.ids, self._cells[fed])].astype(np.int32)
        inflow = local.function_in_cells(cells, lengths.sum(axis=1)[fed] / volumes(local, cells))

        outer = local.outer_facets
        sides = stretch.image_planes.sides(patch.marks.shape)[local.rows[outer[:, 0]], outer[:, 1]]
        given, zero, no_flow = (outer[sides == side] for side in (Side.OTHER, Side.CONSTANT_HEAD, Side.NO_FLOW))
        if not len(given) + len(zero):  # the patch is a whole mesh of a few cells
            given, no_flow = no_flow, given
        problem = LocalProblem(
            local, inflow, _potential_on_facets(local, given, sources, radii[:, 1]), given, zero, no_flow
        )
        means = self._elements.solve(problem).means()[place[np.searchsorted(patch.ids, self._cells[stretch.core])]]

        own = np.unique(lengths[stretch.core].indices)
        lengths = lengths[stretch.core][:, own]
        ends, gauss = self._link_ends(stretch.links[own]) @ stretch.medium.stretch, (1 - 1 / math.sqrt(3)) / 2
        at_walls = (
            sum(sources.potential(ends[:, 0] + t * (ends[:, 1] - ends[:, 0]), radii[:, 0]) for t in (gauss, 1 - gauss))
            / 2
        )
        return np.asarray(lengths @ at_walls / lengths.sum(axis=1) - means)


def _spans_the_mesh(stretch: _Stretch) -> bool:
    """Return whether a stretch of a plan view is near to two opposite sides that lie far apart.

    The flow from all its images would then drown the local fall that is to be measured.
    """
    pairs = itertools.combinations(stretch.image_planes.planes, 2) if len(stretch.medium.conductivity) == 2 else ()
    return any(are_facing(a, b) and -a.height(b.point) > _NARROW_GAP_CELLS * stretch.size for a, b in pairs)


def normal_basis(axes: np.ndarray) -> np.ndarray:
    """Return two unit vectors that are normal to each of these axes."""
    return np.asarray(np.linalg.svd(axes[:, None])[2][:, 1:])


def _potential_on_facets(local: Domain, facets: np.ndarray, sources: LineSources, radii: np.ndarray) -> fem.Function:
    """Return a function that has the sources' potential on these facets, and is meaningless elsewhere."""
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
