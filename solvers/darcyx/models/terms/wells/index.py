"""The well index: the resistance between a bore's wall and the potential that each of its cells holds.

Peaceman's formula gives it for a vertical well in the middle of a brick. Here it is measured, for any cell, element
and position. The cells around the well solve a problem whose exact answer is known: the same screen in uniform rock.
What the exact potential at the wall has above each cell's is the fall that the mesh does not see.

All this happens in coordinates that are stretched to make the rock isotropic, and in 3D: a well of a 2D mesh is a very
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
from darcyx.models.terms.wells.line_sources import LineSources, Mirror
from darcyx.models.terms.wells.local_flow import Elements, LocalProblem, LocalSolution
from darcyx.models.terms.wells.mirrors import Mirrors, Side, distances, find_mirrors

# By dimension, in a cell's own width or that of the well's cells. Further out, the mesh resolves the cone.
_PATCH_RADIUS = {2: 6.0, 3: 1.5}
_PATCH_UNKNOWNS = 40_000  # roughly; the cells that touch the well's own are always taken
_ENDLESS = 1e4  # widths of the well's cells


@dataclass(frozen=True, eq=False)
class Rock:
    """A uniform medium around a screen, scaled to a conductivity of determinant one."""

    conductivity: np.ndarray
    stretch: np.ndarray  # symmetric, 3 by 3

    @classmethod
    def around(cls, domain: Domain, screen: Screen, resistivities: np.ndarray) -> "Rock":
        """The layers that give most water count most."""
        return cls.of(total(domain.comm, np.einsum("c,cij->ij", screen.lengths, np.linalg.inv(resistivities))))

    @classmethod
    def of(cls, conductivity: np.ndarray) -> "Rock":
        d, (values, vectors) = len(conductivity), np.linalg.eigh(conductivity)
        values = (values / np.exp(np.log(values).mean())).astype(np.float32).astype(float)  # so that ties stay ties
        stretch = np.eye(3)
        stretch[:d, :d] = vectors / np.sqrt(values) @ vectors.T
        return cls(vectors * values @ vectors.T, stretch)

    def logarithms(self, screen: Screen, falls: np.ndarray) -> np.ndarray:
        """Of the ratio of two radii, from the fall of potential between them for a unit inflow per length."""
        across = screen.across @ np.linalg.inv(self.conductivity) @ screen.across.T
        return np.asarray(2 * math.pi * falls / math.sqrt(np.linalg.det(across)))

    def bore_radius(self, screen: Screen, radius: float) -> float:
        return float(radius * widening(screen.across, self.conductivity))


def widening(across: np.ndarray, conductivity: np.ndarray) -> np.ndarray:
    """Of a round wall: stretched, it is an ellipse, which acts as a circle of its mean half-axis."""
    return np.asarray((np.linalg.eigvalsh(across @ conductivity @ across.mT) ** -0.5).mean(axis=-1))


@dataclass(frozen=True, eq=False)
class _WellCells:
    """Those of one unbroken length of a screen, from all ranks."""

    ids: np.ndarray
    lengths: np.ndarray


@dataclass(frozen=True, eq=False)
class _Solved:
    """The local problem of one unbroken length of a screen, whose cells take `share` for each unit of their length."""

    cells: _WellCells
    line: "_Line"
    sources: LineSources
    share: float
    ids: np.ndarray  # of the patch's cells
    solution: LocalSolution

    def places(self, ids: np.ndarray) -> np.ndarray:
        """Of cells in the local mesh."""
        return np.asarray(np.argsort(self.solution.domain.rows)[np.searchsorted(self.ids, ids)], dtype=np.int32)


class WellIndex:
    """`sides` has a `Side` for each facet of each owned cell; `porous` lists the cells that may join a patch."""

    def __init__(self, domain: Domain, elements: Elements, sides: np.ndarray, porous: np.ndarray) -> None:
        self._domain, self._elements, self._sides, self._porous = domain, elements, sides, porous
        self._last: tuple[Screen | None, list[_Solved]] = (None, [])
        self._last_widths = (np.empty(0), np.empty(0))  # with the rock and the direction that they are for

    def resistances(self, screen: Screen, radius: float, rock: Rock) -> np.ndarray:
        """For each of the screen's cells on this rank, the fall of potential in `rock` for a unit inflow per length."""
        ids, found = self._domain.cell_ids[screen.cells], np.zeros(screen.cells.size)
        fractions = (1 + np.polynomial.legendre.leggauss(4)[0]) / 2
        for solved in self._solve(screen, radius, rock):
            mine = np.isin(ids, solved.cells.ids)
            if mine.any():
                along = screen.extents[mine, :1] + np.diff(screen.extents[mine]) * fractions
                points = solved.line.nearest(self._on_axis(screen, along.ravel(), 0) @ rock.stretch)
                at_wall = solved.sources.potential(points, solved.line.radius).reshape(along.shape).mean(axis=1)
                found[mine] = (at_wall - solved.solution.means()[solved.places(ids[mine])]) / solved.share
        return found

    def at_points(self, screen: Screen, radius: float, rock: Rock, cells: np.ndarray, points: np.ndarray) -> np.ndarray:
        """For points in these owned cells, what the exact potential has above the cell's mean, and what the elements
        show of that; for a unit inflow per length."""
        ids, found = self._domain.cell_ids[cells], np.zeros((2, cells.size))
        for solved in self._solve(screen, radius, rock):
            if (mine := np.isin(ids, solved.ids)).any():
                places, stretched = solved.places(ids[mine]), points[mine] @ rock.stretch
                values = [
                    solved.sources.potential(stretched, solved.line.radius),
                    solved.solution.at(places, stretched),
                ]
                found[:, mine] += (values - solved.solution.means()[places]) / solved.share
        return found

    def _solve(self, screen: Screen, radius: float, rock: Rock) -> list[_Solved]:
        """A probe's cone often follows on the index of its well."""
        if self._last[0] is not screen:
            self._last = (screen, list(self._sections(screen, radius, rock)))
        return self._last[1]

    def _sections(self, screen: Screen, radius: float, rock: Rock) -> Iterator[_Solved]:
        domain, widths = self._domain, self._widths(screen, rock)
        for section in screen.sections:
            mine = (screen.extents[:, 0] >= section.start) & (screen.extents[:, 0] <= section.end)
            gathered = domain.comm.allgather((domain.cell_ids[screen.cells[mine]], screen.lengths[mine]))
            cells = _WellCells(*map(np.concatenate, zip(*gathered, strict=True)))
            if not cells.ids.size:  # it lies in a curved cell that the last section has
                continue
            size = largest(domain.comm, widths[screen.cells[mine]])
            ends = self._on_axis(screen, np.array([section.start, section.end]), size)
            patch = self._patch(ends @ rock.stretch, rock, np.maximum(widths, size), cells.ids)
            mirrors = find_mirrors(
                patch, rock.stretch, ends @ rock.stretch, size, partial(distances, ends=ends @ rock.stretch)
            )
            line = _Line(ends @ rock.stretch, rock.bore_radius(screen, radius), size)
            line = line.fitted_to(mirrors, section.at_boundary)
            strength = np.linalg.norm(ends[1] - ends[0]) / np.linalg.norm((ends[1] - ends[0]) @ rock.stretch)
            sources = mirrors.with_images(LineSources(line.ends[None], np.array([strength])), size)

            share = line.inflow(mirrors, cells.lengths.sum() / (section.end - section.start))
            stretched = replace(patch, corners=patch.corners @ rock.stretch)
            solution = self._solution(stretched, mirrors, sources, line.radius, cells.ids, share * cells.lengths)
            yield _Solved(cells, line, sources, share, patch.ids, solution)

    def _on_axis(self, screen: Screen, along: np.ndarray, size: float) -> np.ndarray:
        """Points at these distances from the screen's start. In 2D, 0 and 1 are the ends of an endless screen."""
        if self._domain.dimension == 2:
            return np.column_stack([np.tile(screen.start, (along.size, 1)), (2 * along - 1) * _ENDLESS * size])
        return np.asarray(screen.start + np.outer(along, screen.axis))

    def _widths(self, screen: Screen, rock: Rock) -> np.ndarray:
        """Of each owned cell, across the well: its longest edge or diagonal."""
        domain = self._domain
        axis = (screen.axis if domain.dimension == 3 else np.eye(3)[2]) @ rock.stretch
        key = np.append(rock.stretch, axis).round(9)
        if np.array_equal(key, self._last_widths[0]):
            return self._last_widths[1]
        across = np.cross(domain.mesh.geometry.x @ rock.stretch, axis / np.linalg.norm(axis))
        widths = np.zeros(domain.cells.size)
        for first, second in itertools.combinations(domain.cell_nodes[domain.cells].T, 2):
            np.maximum(widths, np.linalg.norm(across[first] - across[second], axis=1), out=widths)
        self._last_widths = (key, widths)
        return widths

    def _patch(self, ends: np.ndarray, rock: Rock, widths: np.ndarray, ids: np.ndarray) -> Patch:
        domain = self._domain
        nodes = distances(domain.mesh.geometry.x @ rock.stretch, ends)
        reach = _PATCH_RADIUS[domain.dimension] * widths[self._porous]
        near = self._porous[nodes[domain.cell_nodes[self._porous]].min(axis=1) <= reach]
        # Long cells may hold the screen, or touch those that do, with no vertex near to it.
        vertices = np.asarray(domain.mesh.geometry.input_global_indices)[domain.cell_nodes[self._porous]]
        own = np.concatenate(domain.comm.allgather(vertices[np.isin(domain.cell_ids[self._porous], ids)]))
        cells = np.union1d(near, self._porous[np.isin(vertices, own).any(axis=1)])
        patch = Patch.gather(domain, cells, self._sides[cells])
        touching = np.isin(patch.vertices, own).any(axis=1)
        remoteness = np.where(touching, 0, distances(patch.corners.mean(axis=1) @ rock.stretch, ends))
        most = _PATCH_UNKNOWNS // (self._elements.degree + 1) ** domain.dimension // domain.dimension
        return patch[remoteness <= np.sort(remoteness)[:most][-1]].joined_to(ids)

    def _solution(
        self, patch: Patch, mirrors: Mirrors, sources: LineSources, radius: float, ids: np.ndarray, inflows: np.ndarray
    ) -> LocalSolution:
        """That of the elements, when the cells `ids` take the inflows and the patch's rim is exact."""
        local = patch.domain()
        cells = np.argsort(local.rows)[np.searchsorted(patch.ids, ids)].astype(np.int32)
        source = local.cell_function(0.0)
        source.x.array[cells] = inflows / volumes(local, cells)

        outer = local.outer_facets
        sides = mirrors.sides(patch.marks.shape)[local.rows[outer[:, 0]], outer[:, 1]]
        given, zero, closed = (outer[sides == side] for side in (Side.OTHER, Side.LEVEL, Side.CLOSED))
        images = fem.Function(local.discontinuous(2))
        nodes = images.function_space.element.interpolation_points
        rim = np.flatnonzero(np.isin(local.cell_nodes, local.facet_nodes(given)).any(axis=1))
        values = sources.images().potential(local.points_in(rim, nodes).reshape(-1, 3), radius)
        images.x.array.reshape(-1, len(nodes))[rim] = values.reshape(-1, len(nodes))
        exact = sources.screen_potential(local.mesh, radius) + images

        return self._elements.solve(LocalProblem(local, source, exact, given, zero, closed))


@dataclass(frozen=True, eq=False)
class _Line:
    """A screen in stretched coordinates, among cells of this `size`."""

    ends: np.ndarray
    radius: float
    size: float

    def _lies_in(self, plane: Mirror) -> bool:
        return plane.sign == Side.CLOSED and bool((plane.height(self.ends) > -max(self.radius, 1e-3 * self.size)).all())

    def fitted_to(self, mirrors: Mirrors, at_boundary: tuple[bool, bool]) -> "_Line":
        """It ends on the planes that it meets, and goes on through any other boundary, as Thiem's well does."""
        ends, (span,) = self.ends.copy(), np.diff(self.ends, axis=0)
        for end, outwards, at_edge in zip(ends, (-span, span), at_boundary, strict=True):
            if not at_edge:
                continue
            crossed = [plane for plane in mirrors.planes if not self._lies_in(plane) and plane.normal @ outwards > 0]
            ways = [-plane.height(end) / (plane.normal @ outwards) for plane in crossed]
            near = [way for way in ways if abs(way) < 0.25]
            end += outwards * min(near, default=_ENDLESS * self.size / np.linalg.norm(span))
        return replace(self, ends=ends)

    def inflow(self, mirrors: Mirrors, inside: float) -> float:
        """From the screen and its images into the rock, per length of wall there. That is `inside` of the whole."""
        walls = [plane.normal for plane in mirrors.planes if self._lies_in(plane)]
        if len(walls) < 2:
            return 1 / inside if walls else 1.0
        wedge = math.pi - math.acos(walls[0] @ walls[1])
        return 4 * wedge / (2 * math.pi) / inside

    def nearest(self, points: np.ndarray) -> np.ndarray:
        span = self.ends[1] - self.ends[0]
        return np.asarray(self.ends[0] + np.clip((points - self.ends[0]) @ span / (span @ span), 0, 1)[:, None] * span)
