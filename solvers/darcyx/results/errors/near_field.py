"""The errors from where wells, rivers, pipes and probes lie within their cells.

Each of those features is joined to its cell by an index that is exact for it alone, in steady flow and in a uniform
medium. What the index leaves out is a resistance between two flows, one of the solution and one of an adjoint. Each
method here gives such products for one cause, with resistances in units of one over the cell's conductance.
"""

from dataclasses import dataclass

import numpy as np

from darcyx.domain.lines import facet_planes
from darcyx.domain.wells import well_ends
from darcyx.models.discretisations.model import Model
from darcyx.models.flow_state import EXCHANGE
from darcyx.results.errors.local_errors import LocalErrors
from darcyx.results.errors.samples import Sample

_DRY_SHARE = 0.05  # a nearly dry cell is taken to conduct at least this share of what the median cell does
_EQUIVALENT_RADIUS = 0.35  # the distance from a well at which the head is that of its cells, relative to their size
_SAME_PLACE = 0.25  # two points of a pipe that are about this share of a cell's width apart count as one
_MAX_LOG_CONTRAST = 3.0  # a larger contrast between two cells changes little more


class Exchanges:
    """The pairs of an owned cell and a feature that exchanges water with it.

    Attributes:
        keys: The words for each feature. The wells come first, then the rivers, and last all pipes as one.
        cells: The cell of each pair.
        owners: The number of the feature of each pair.
        wells: The x and y of each well in the mesh's own frame, or NaN for one that is not vertical.
        places: For each pair of a pipe, the mean point of that pipe in the cell, and NaN for the other pairs.
    """

    def __init__(self, model: Model) -> None:
        domain, wells, rivers = model.domain, model.problem.wells, [river.name for river, _ in model.boundaries.rivers]
        self.keys = [*(well.key for well in wells), *(f"boundary.{name}" for name in rivers), "a pipe"]
        numbers = {name: number for number, name in enumerate([*(well.name for well in wells), *rivers, EXCHANGE])}
        in_cells = [flow for flow in model.ledger.flows if flow.where is not None and flow.where.ndim == 1]
        self._flows = [flow for flow in in_cells if flow.name in numbers]
        places = [domain.cells_of(flow.where) for flow in self._flows]
        self.cells = np.concatenate([domain.cells[:0], *places])
        self.owners = np.repeat([numbers[flow.name] for flow in self._flows], list(map(len, places))).astype(int)
        self.places = np.full((self.cells.size, 3), np.nan)
        if model.pipes:
            centres = [walls.centres for walls in model.pipes.wall_groups]
            self.places[self.owners == numbers[EXCHANGE]] = np.vstack(centres)
        ends = np.reshape([well_ends(domain, well) for well in wells], (-1, 2, 3)) - domain.origin
        bottoms, tops = ends[..., domain.frame.axes[:2]].transpose(1, 0, 2)
        self.wells = np.where(np.isclose(bottoms, tops).all(axis=1, keepdims=True), bottoms, np.nan)

    def rates(self) -> np.ndarray:
        """Return the present flow into the cell of each pair."""
        return np.concatenate([np.zeros(0), *(flow.rates() for flow in self._flows)])


@dataclass(frozen=True, eq=False)
class Excitation:
    """A solution or an adjoint, with its flow into the cell of each pair of a `NearField`."""

    fields: Sample
    rates: np.ndarray


class NearField:
    """Estimates those errors on rank 0, for some pairs of `exchanges`.

    `cells` are their rows among the sampled cells. `owners` and `places` are as in `Exchanges`.
    """

    def __init__(
        self, local: LocalErrors, exchanges: Exchanges, cells: np.ndarray, owners: np.ndarray, places: np.ndarray
    ) -> None:
        self._places = places[:, : local.cells.corners.shape[2]]
        self._local, self._wells, self.cells, self.owners = local, exchanges.wells, cells, owners
        corners = local.cells.corners
        self._centres, self._widths, self._is_solid = (
            corners.mean(axis=1),
            np.ptp(corners, axis=1),
            corners.shape[2] == 3,
        )
        conductances = local.conductivities * (self._widths.min(axis=1) if self._is_solid else 1)
        self._conductances = np.maximum(conductances, _DRY_SHARE * np.median(conductances))[cells]
        self.is_of_well, self.is_of_pipe = owners < len(self._wells), owners == len(exchanges.keys) - 1
        self.is_of_river = ~(self.is_of_well | self.is_of_pipe)
        # An offset along these normals causes no error, since the indices know the way to a boundary.
        self._outer_normals = facet_planes(corners[cells], local.cells.shape)[1] * local.is_outer[cells, :, None]
        widths, centres = self._widths[cells], self._centres[cells]
        gaps = np.abs(centres[:, None] - centres) / (widths[:, None] + widths) * 2  # in cells, along each axis
        mutual = (owners[:, None] != owners) / np.sqrt(np.outer(self._conductances, self._conductances))
        is_shared = cells[:, None] == cells
        pipe_with_river = np.outer(self.is_of_pipe, self.is_of_river)
        self._between_lines = mutual * is_shared * (pipe_with_river | pipe_with_river.T)
        mutual *= self.is_of_well[:, None] | self.is_of_well  # rivers take one another's kinks into account
        self._in_one_cell = mutual * (is_shared & (self.is_of_well[:, None] != self.is_of_well))
        self._in_neighbours = mutual * ~is_shared * 2 / (1 + (gaps**2).sum(axis=2) ** 2)
        is_side_by_side = (gaps.max(axis=2, initial=0) < 1.01) & (gaps[..., 2:].sum(axis=2) < 0.5)
        self._between_wells = mutual * is_side_by_side * self._logarithms_between_wells() / (2 * np.pi)

    def _logarithms_between_wells(self) -> np.ndarray:
        """Return, for each two pairs, the logarithm of how much nearer their wells are than their cells make them."""
        places = np.vstack([self._wells, [np.nan] * 2])[np.minimum(self.owners, len(self._wells))]
        areas = self._local.volumes[self.cells] * np.bincount(self.owners)[self.owners]
        radii = _EQUIVALENT_RADIUS * np.sqrt(self._widths[self.cells, :2].prod(axis=1) if self._is_solid else areas)
        distances = np.linalg.norm(places[:, None] - places, axis=2).clip(1e-3 * radii)
        return np.asarray(np.nan_to_num(np.log(radii / distances).clip(0)))

    def of_interference(self, solution: Excitation, adjoint: Excitation) -> list[np.ndarray]:
        """Return the errors where two features are near each other: a line in a well's cell, anything in the cells
        around a well, two wells that are closer than their cells are wide, and a pipe and a river in one cell.
        """
        couplings = self._in_one_cell, self._in_neighbours, self._between_wells, self._between_lines
        return [np.abs(solution.rates) * (coupling @ np.abs(adjoint.rates)) for coupling in couplings]

    def of_own_index(self, solution: Excitation, adjoint: Excitation) -> np.ndarray:
        """Return the errors if the index of each pair were off by a unit resistance."""
        return np.asarray(np.abs(solution.rates * adjoint.rates) / self._conductances)

    def of_probe_in(self, cells: np.ndarray, solution: Excitation) -> np.ndarray:
        """Return the errors of a probe in these cells, which does not see the kink that a line makes within them."""
        is_missed = np.isin(self.cells, cells) & ~self.is_of_well
        return np.asarray(is_missed * np.abs(solution.rates) / self._conductances / max(cells.size, 1))

    def cells_around(self, cells: np.ndarray) -> np.ndarray:
        """Return a mask of the sampled cells that touch some cells, or lie within their longest edge of them.

        Lengths are those in the medium once it is stretched to isotropy, where a cone of depression is round.
        """
        sampled = self._local.cells
        is_around = np.isin(sampled.vertices, sampled.vertices[cells]).any(axis=1)
        if cells.size:
            resistivity = sampled.resistivity[cells] / np.linalg.norm(
                sampled.resistivity[cells], axis=(1, 2), keepdims=True
            )
            stretch = np.linalg.cholesky(resistivity.mean(axis=0))
            centres, reaches = self._centres @ stretch, np.ptp(sampled.corners[cells] @ stretch, axis=1).max(axis=1)
            squares = (centres**2).sum(axis=1)
            is_around |= (squares[:, None] + squares[cells] - 2 * centres @ centres[cells].T < 1.01 * reaches**2).any(
                axis=1
            )
        return np.asarray(is_around)

    def log_contrasts(self) -> tuple[np.ndarray, np.ndarray]:
        """Return, for each pair, the logarithms of how much more and how much less any neighbour of its
        cell conducts.
        """
        sides, found = self._local.neighbours, np.zeros((2, self._widths.shape[0]))
        ratios = np.log(self._local.conductivities[sides[::-1]] / self._local.conductivities[sides])
        np.maximum.at(found[0], sides, ratios)
        np.maximum.at(found[1], sides, -ratios)
        more, less = found[:, self.cells].clip(max=_MAX_LOG_CONTRAST)
        return more, less

    def of_pipe_offsets(self, solution: Excitation, adjoint: Excitation) -> np.ndarray:
        """Return the errors from giving a pipe's water to the middle of each cell, and not to its own place."""
        errors, pairs = np.zeros(self.cells.size), np.flatnonzero(self.is_of_pipe)
        cells, places = self.cells[pairs], self._places[pairs]
        # Cells that share a piece of the pipe count as one, since the index knows the slopes that it makes in them.
        shares = np.exp(-(((places[:, None] - places) / (_SAME_PLACE * self._widths[cells])) ** 2).sum(axis=2))
        shares /= shares.sum(axis=1, keepdims=True)
        offsets, normals = places - self._centres[cells], self._outer_normals[pairs]
        offsets -= np.einsum("pfi,pfj,pj->pi", normals, normals, offsets)
        slopes = [shares @ item.fields.gradient[cells].mean(axis=1) for item in (solution, adjoint)]
        dipoles = adjoint.rates[pairs, None] * slopes[0] + solution.rates[pairs, None] * slopes[1]
        signed = (shares @ offsets * dipoles).sum(axis=1)  # these cancel along a pipe that runs askew to the cells
        errors[pairs] = np.abs(signed) * abs(signed.sum()) / max(np.abs(signed).sum(), 1e-300)
        return errors

    def of_well_offsets(self, solution: Excitation, adjoint: Excitation) -> np.ndarray:
        """Return the errors from giving each well's water to the middle of its cells, and not to its own place."""
        errors, sampled = np.zeros(self.cells.size), self._local.cells
        is_simplex = sampled.corners.shape[1] == sampled.corners.shape[2] + 1
        for well in np.unique(self.owners[self.is_of_well]):
            pairs = np.flatnonzero(self.owners == well)
            cells, flows = self.cells[pairs], (solution if solution.rates[pairs].any() else adjoint).rates[pairs]
            weights = np.abs(flows) / np.abs(flows).sum()
            offset = np.nan_to_num(self._wells[well] - weights @ self._centres[cells, :2])
            for normal in self._outer_normals[pairs, :, :2][self._local.is_outer[cells]]:
                offset -= normal * (normal @ offset)
            # The well's own cone has no mean slope in a rectangle, but in simplices only over all those around it.
            around = np.flatnonzero(self.cells_around(cells)) if is_simplex else cells
            shares = self._local.volumes[around] / self._local.volumes[around].sum() if is_simplex else weights
            slopes = [shares @ item.fields.gradient[around].mean(axis=1)[:, :2] for item in (solution, adjoint)]
            dipoles = adjoint.rates[pairs].sum() * slopes[0] + solution.rates[pairs].sum() * slopes[1]
            errors[pairs] = abs(offset @ dipoles) * weights
        return errors
