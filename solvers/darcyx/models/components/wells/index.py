"""The well index: the resistance between the wall of a wellbore and the potential of each of its cells.

Peaceman's formula gives it for a vertical well in the middle of a rectangular cell. Here it is measured, for any cell,
element and position. The cells around the well solve a problem whose exact answer is known: the same screen in a
uniform medium. The exact potential at the wall less each cell's potential is the fall that the mesh does not resolve.

All this happens in 3D, in coordinates that are stretched to make the medium isotropic. A well in a 2D mesh is a very
long screen across it.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from dolfinx import fem

from darcyx.assembly.integrals import volumes
from darcyx.assembly.parallel import largest, total
from darcyx.domain.domain import Domain
from darcyx.domain.patches import Patch
from darcyx.domain.wells import Screen
from darcyx.models.components.images.line_sources import ImagePlane, LineSources
from darcyx.models.components.images.mirrors import ImagePlanes, Side, distances, find_image_planes
from darcyx.models.elements.local_flow import Elements, LocalProblem, LocalSolution

# By dimension, how far a patch reaches, in widths of a cell or of the well's cells. Further out, the mesh resolves the
# drawdown.
_PATCH_RADIUS = {2: 6.0, 3: 1.5}
_PATCH_UNKNOWNS = 40_000  # a rough limit on a patch; the cells that touch the well's own cells are always taken
# In 2D, so are all cells within this many diameters of the well, since a nearer boundary would distort the flow.
_MIN_PATCH_DIAMETERS = 2
_ENDLESS_SCREEN_CELLS = 1e4  # the length, in widths of the well's cells, that stands for an endless screen


@dataclass(frozen=True, eq=False)
class UniformMedium:
    """A uniform medium around a screen, scaled so that its conductivity has a determinant of one."""

    conductivity: np.ndarray
    stretch: np.ndarray  # the symmetric 3 by 3 matrix that maps coordinates to those in which the medium is isotropic

    @classmethod
    def around(cls, domain: Domain, screen: Screen, resistivities: np.ndarray) -> "UniformMedium":
        """Return the mean medium of a screen's cells, in which the layers that give most water count most."""
        return cls.of(total(domain.comm, np.einsum("c,cij->ij", screen.lengths, np.linalg.inv(resistivities))))

    @classmethod
    def of(cls, conductivity: np.ndarray) -> "UniformMedium":
        """Return the medium that has the anisotropy of this conductivity tensor."""
        d, (values, vectors) = len(conductivity), np.linalg.eigh(conductivity)
        # Rounding keeps equal distances equal.
        values = (values / np.exp(np.log(values).mean())).astype(np.float32).astype(float)
        stretch = np.eye(3)
        stretch[:d, :d] = vectors / np.sqrt(values) @ vectors.T
        return cls(vectors * values @ vectors.T, stretch)

    def logarithms(self, screen: Screen, falls: np.ndarray) -> np.ndarray:
        """Return the logarithm of the ratio of two radii, from the fall of potential between them for a unit inflow per
        length.
        """
        across = screen.across @ np.linalg.inv(self.conductivity) @ screen.across.T
        return np.asarray(2 * math.pi * falls / math.sqrt(np.linalg.det(across)))

    def wellbore_radius(self, screen: Screen, radius: float) -> float:
        """Return the radius that a wellbore has in the stretched coordinates."""
        return float(radius * wall_widening_factor(screen.across, self.conductivity))


def wall_widening_factor(across: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
    """Return the factor by which stretching widens a round wall.

    It becomes an ellipse, which acts as a circle of its mean half-axis.
    """
    return np.asarray((np.linalg.eigvalsh(across @ conductivity @ across.mT) ** -0.5).mean(axis=-1))


@dataclass(frozen=True, eq=False)
class _WellCells:
    """The cells of one unbroken length of a screen, from all ranks, with the length of screen in each."""

    ids: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True, eq=False)
class _SolvedScreenSection:
    """The solved local problem of one unbroken length of a screen, whose cells take `share` per unit of
    their length.
    """

    cells: _WellCells
    line: "_StretchedScreen"
    sources: LineSources
    share: float
    ids: np.ndarray  # the numbers of the patch's cells in the input mesh
    solution: LocalSolution

    def places(self, ids: np.ndarray) -> np.ndarray:
        """Return the numbers in the patch's own mesh of the cells with these numbers in the input mesh."""
        return np.asarray(np.argsort(self.solution.domain.rows)[np.searchsorted(self.ids, ids)], dtype=np.int32)


class WellIndex:
    """Measures well indices. `sides` has a `Side` for each facet of each owned cell, and `porous` lists the cells that
    a patch may have.
    """

    def __init__(self, domain: Domain, elements: Elements, sides: np.ndarray, porous: np.ndarray) -> None:
        self._domain, self._elements, self._sides, self._porous = domain, elements, sides, porous
        self._last: tuple[Screen | None, list[_SolvedScreenSection]] = (None, [])
        # A key for the medium and the direction, and the widths for those.
        self._last_widths = (np.empty(0), np.empty(0))

    def resistances(self, screen: Screen, radius: float, medium: UniformMedium) -> np.ndarray:
        """Return the fall of potential from the wall to each of a screen's cells on this rank, for a unit inflow per
        length.
        """
        ids, found = self._domain.cell_ids[screen.cells], np.zeros(screen.cells.size)
        fractions = (1 + np.polynomial.legendre.leggauss(4)[0]) / 2
        for solved in self._solve_local_problems(screen, radius, medium):
            mine = np.isin(ids, solved.cells.ids)
            if mine.any():
                along = screen.extents[mine, :1] + np.diff(screen.extents[mine]) * fractions
                points = solved.line.nearest(self._points_on_axis(screen, along.ravel(), 0) @ medium.stretch)
                at_wall = solved.sources.potential(points, solved.line.radius).reshape(along.shape).mean(axis=1)
                found[mine] = (at_wall - solved.solution.means()[solved.places(ids[mine])]) / solved.share
        return found

    def at_points(
        self, screen: Screen, radius: float, medium: UniformMedium, cells: np.ndarray, points: np.ndarray
    ) -> np.ndarray:
        """Return how far the exact potential at some points lies above their cells' means, and how much of that the
        elements show.

        Both are for a unit inflow per length.
        """
        ids, found = self._domain.cell_ids[cells], np.zeros((2, cells.size))
        for solved in self._solve_local_problems(screen, radius, medium):
            if (mine := np.isin(ids, solved.ids)).any():
                places, stretched = solved.places(ids[mine]), points[mine] @ medium.stretch
                values = [
                    solved.sources.potential(stretched, solved.line.radius),
                    solved.solution.at(places, stretched),
                ]
                found[:, mine] += (values - solved.solution.means()[places]) / solved.share
        return found

    def _solve_local_problems(self, screen: Screen, radius: float, medium: UniformMedium) -> list[_SolvedScreenSection]:
        """Return a screen's local problems.

        The last are kept, because the correction of a probe often needs them next.
        """
        if self._last[0] is not screen:
            self._last = (screen, list(self._solved_screen_sections(screen, radius, medium)))
        return self._last[1]

    def _solved_screen_sections(
        self, screen: Screen, radius: float, medium: UniformMedium
    ) -> Iterator[_SolvedScreenSection]:
        """Yield the solved local problem of each unbroken length of a screen."""
        domain, widths = self._domain, self._cell_widths(screen, medium)
        # Stretching makes the wall an ellipse, whose potential is that of a line source only some diameters away.
        diameter = 2 * radius * np.linalg.norm(screen.across @ medium.stretch[: domain.dimension], 2)
        for section in screen.sections:
            mine = (screen.extents[:, 0] >= section.start) & (screen.extents[:, 0] <= section.end)
            gathered = domain.comm.allgather((domain.cell_ids[screen.cells[mine]], screen.lengths[mine]))
            cells = _WellCells(*map(np.concatenate, zip(*gathered, strict=True)))
            if not cells.ids.size:  # it lies in a curved cell that the last section has
                continue
            size = largest(domain.comm, widths[screen.cells[mine]])
            ends = self._points_on_axis(screen, np.array([section.start, section.end]), size)
            patch = self._patch_around(ends @ medium.stretch, medium, widths.clip(min=size), diameter, cells.ids)
            image_planes = find_image_planes(
                patch, medium.stretch, ends @ medium.stretch, size, partial(distances, ends=ends @ medium.stretch)
            )
            line = _StretchedScreen(ends @ medium.stretch, medium.wellbore_radius(screen, radius), size)
            line = line.fitted_to(image_planes, section.at_boundary)
            strength = np.linalg.norm(ends[1] - ends[0]) / np.linalg.norm((ends[1] - ends[0]) @ medium.stretch)
            sources = image_planes.with_images(LineSources(line.ends[None], np.array([strength])), size)

            share = line.inflow(image_planes, cells.lengths.sum() / (section.end - section.start))
            stretched = replace(patch, corners=patch.corners @ medium.stretch)
            solution = self._element_solution(
                stretched, image_planes, sources, line.radius, cells.ids, share * cells.lengths
            )
            yield _SolvedScreenSection(cells, line, sources, share, patch.ids, solution)

    def _points_on_axis(self, screen: Screen, along: np.ndarray, size: float) -> np.ndarray:
        """Return the points at these distances along a screen.

        In 2D, the distances 0 and 1 are the ends of an endless screen.
        """
        if self._domain.dimension == 2:
            return np.column_stack(
                [np.tile(screen.start, (along.size, 1)), (2 * along - 1) * _ENDLESS_SCREEN_CELLS * size]
            )
        return np.asarray(screen.start + np.outer(along, screen.axis))

    def _cell_widths(self, screen: Screen, medium: UniformMedium) -> np.ndarray:
        """Return the width of each owned cell across a well, which is its longest edge or diagonal in stretched
        coordinates.
        """
        domain = self._domain
        axis = (screen.axis if domain.dimension == 3 else np.eye(3)[2]) @ medium.stretch
        key = np.append(medium.stretch, axis).round(9)
        if np.array_equal(key, self._last_widths[0]):
            return self._last_widths[1]
        across = np.cross(domain.mesh.geometry.x @ medium.stretch, axis / np.linalg.norm(axis))
        widths = np.zeros(domain.cells.size)
        for first, second in itertools.combinations(domain.cell_nodes[domain.cells].T, 2):
            np.maximum(widths, np.linalg.norm(across[first] - across[second], axis=1), out=widths)
        self._last_widths = (key, widths)
        return widths

    def _patch_around(
        self, ends: np.ndarray, medium: UniformMedium, widths: np.ndarray, diameter: float, ids: np.ndarray
    ) -> Patch:
        """Return the cells around a length of screen with these ends, whose own cells have these numbers in the input
        mesh.
        """
        domain = self._domain
        nodes = distances(domain.mesh.geometry.x @ medium.stretch, ends)
        reach = _PATCH_RADIUS[domain.dimension] * widths[self._porous].clip(min=diameter)
        near = self._porous[nodes[domain.cell_nodes[self._porous]].min(axis=1) <= reach]
        # Long cells may hold the screen, or touch those that do, with no vertex near to it.
        vertices = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[self._porous]]
        own = np.concatenate(domain.comm.allgather(vertices[np.isin(domain.cell_ids[self._porous], ids)]))
        cells = np.union1d(near, self._porous[np.isin(vertices, own).any(axis=1)])
        patch = Patch.gather(domain, cells, self._sides[cells])
        touching = np.isin(patch.vertices, own).any(axis=1)
        remoteness = np.where(touching, 0, distances(patch.corners.mean(axis=1) @ medium.stretch, ends))
        most = _PATCH_UNKNOWNS // (self._elements.degree + 1) ** domain.dimension // domain.dimension
        least = _MIN_PATCH_DIAMETERS * diameter if domain.dimension == 2 else 0
        return patch[remoteness <= max(np.sort(remoteness)[:most][-1], least)].joined_to(ids)

    def _element_solution(
        self,
        patch: Patch,
        image_planes: ImagePlanes,
        sources: LineSources,
        radius: float,
        ids: np.ndarray,
        inflows: np.ndarray,
    ) -> LocalSolution:
        """Return the elements' solution when the cells `ids` take these inflows and the patch's boundary has the exact
        potential.
        """
        local = patch.domain()
        cells = np.argsort(local.rows)[np.searchsorted(patch.ids, ids)].astype(np.int32)
        source = local.cell_function(0.0)
        source.x.array[cells] = inflows / volumes(local, cells)

        outer = local.outer_facets
        sides = image_planes.sides(patch.marks.shape)[local.rows[outer[:, 0]], outer[:, 1]]
        given, zero, no_flow = (outer[sides == side] for side in (Side.OTHER, Side.CONSTANT_HEAD, Side.NO_FLOW))
        images = fem.Function(local.discontinuous(2))
        nodes = images.function_space.element.interpolation_points
        at_edge_cells = np.flatnonzero(np.isin(local.cell_nodes, local.facet_nodes(given)).any(axis=1))
        values = sources.images().potential(local.points_in(at_edge_cells, nodes).reshape(-1, 3), radius)
        images.x.array.reshape(-1, len(nodes))[at_edge_cells] = values.reshape(-1, len(nodes))
        exact = sources.screen_potential(local.mesh, radius) + images

        return self._elements.solve(LocalProblem(local, source, exact, given, zero, no_flow))


@dataclass(frozen=True, eq=False)
class _StretchedScreen:
    """A screen in stretched coordinates, among cells of this `size`."""

    ends: np.ndarray
    radius: float
    size: float

    def _runs_along_plane(self, plane: ImagePlane) -> bool:
        """Return whether the screen runs along a no-flow plane, so that its image coincides with it."""
        return plane.sign == Side.NO_FLOW and bool(
            (plane.height(self.ends) > -max(self.radius, 1e-3 * self.size)).all()
        )

    def fitted_to(self, image_planes: ImagePlanes, at_boundary: tuple[bool, bool]) -> "_StretchedScreen":
        """Return the screen ending on the image planes that it meets.

        It goes on through any other boundary, like a fully penetrating well.
        """
        ends, (span,) = self.ends.copy(), np.diff(self.ends, axis=0)
        for end, outwards, at_edge in zip(ends, (-span, span), at_boundary, strict=True):
            if not at_edge:
                continue
            crossed = [
                plane
                for plane in image_planes.planes
                if not self._runs_along_plane(plane) and plane.normal @ outwards > 0
            ]
            ways = [-plane.height(end) / (plane.normal @ outwards) for plane in crossed]
            near = [way for way in ways if abs(way) < 0.25]
            end += outwards * min(near, default=_ENDLESS_SCREEN_CELLS * self.size / np.linalg.norm(span))
        return replace(self, ends=ends)

    def inflow(self, image_planes: ImagePlanes, inside: float) -> float:
        """Return what the screen and its images give to the porous medium per length of wall in it, which is the share
        `inside` of the screen.
        """
        walls = [plane.normal for plane in image_planes.planes if self._runs_along_plane(plane)]
        if len(walls) < 2:
            return 1 / inside if walls else 1.0
        wedge = math.pi - math.acos(walls[0] @ walls[1])
        return 4 * wedge / (2 * math.pi) / inside

    def nearest(self, points: np.ndarray) -> np.ndarray:
        """Return the point of the screen that is nearest to each of these points."""
        span = self.ends[1] - self.ends[0]
        return np.asarray(self.ends[0] + np.clip((points - self.ends[0]) @ span / (span @ span), 0, 1)[:, None] * span)
