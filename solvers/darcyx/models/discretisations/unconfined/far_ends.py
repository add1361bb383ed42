"""The depths of water at the far ends of each cell's links: on its facets, and at the walls of wellbores and pipes."""

from collections.abc import Callable

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import facet_means
from darcyx.domain.domain import Domain
from darcyx.domain.neighbours import values_across_facets
from darcyx.domain.traces import Traces
from darcyx.models.materials.aquifer import Aquifer


class FarEnds:
    """The function that carries those depths into the forms, as `FarDepths` describes it. The traces start dry."""

    def __init__(self, domain: Domain, aquifer: Aquifer, traces: Traces, links: int) -> None:
        self._domain, self._traces, facets = domain, traces, aquifer.drops.shape[1]
        self.function = domain.cell_function(0.0, (links,))
        self.depths = self.function.x.array.reshape(-1, links)[: domain.cells.size]
        self.cell_bases = (aquifer.base - aquifer.middle)[:, None]
        self.bases = self.cell_bases - np.pad(aquifer.drops, ((0, 0), (0, links - facets)))
        self._sills = np.maximum(aquifer.drops, 0)  # how far the base rises on the way from each facet to the cell
        self._constant_heads: list[tuple[np.ndarray, Callable[[], np.ndarray]]] = []
        # A facet in a valley holds no water of its own, so up to the lower of its two sills any head would do.
        own = self.bases[:, :facets] + self._sills
        self.lowest_traces = np.zeros(traces.vector.array.size)
        self.lowest_traces[traces.entries] = np.fmin(own, values_across_facets(domain, own))
        traces.vector.array[:] = self.lowest_traces
        self.depths[:] = -self.bases

    def add_constant_head(self, facets: np.ndarray, head: Expr) -> None:
        """Let some outer facets take their depth from a given head."""
        self._constant_heads.append((facets, facet_means(self._domain, head, facets)))

    def update_given_heads(self, time: float) -> None:
        """Write the depths that the given heads make, after the model's time has changed."""
        for facets, means in self._constant_heads:
            self.depths[tuple(facets.T)] = means() - self.bases[tuple(facets.T)]

    def depths_over_sills(self, facets: np.ndarray) -> np.ndarray:
        """Return how far the water on each of these facets stands above the highest base on its way to the cell."""
        return np.asarray(self.depths[tuple(facets.T)] - self._sills[tuple(facets.T)])

    def start_from_adjacent_cells(self, depths: np.ndarray) -> None:
        """Set the trace on each facet to the mean head of the wet cells beside it, given the cells' depths."""
        is_wet, entries = (depths > 0)[:, None], self._traces.entries
        own = (self.cell_bases + depths[:, None]) * is_wet
        heads, counts = (item + np.nan_to_num(values_across_facets(self._domain, item)) for item in (own, 1.0 * is_wet))
        lowest = self.lowest_traces[entries]
        self._traces.vector.array[entries] = np.maximum(np.where(counts > 0, heads / counts.clip(1), lowest), lowest)
