"""The depths of water at the far ends of each cell's links: on its facets, and at the walls of its bores."""

from collections.abc import Callable

import numpy as np
from ufl.core.expr import Expr

from darcyx.assembly.integrals import facet_means
from darcyx.domain.domain import Domain
from darcyx.domain.neighbours import across_facets
from darcyx.domain.traces import Traces
from darcyx.models.terms.aquifer import Aquifer


class FarEnds:
    """Heads are measured from the middle of the base. The traces start dry."""

    def __init__(self, domain: Domain, aquifer: Aquifer, traces: Traces, links: int) -> None:
        self._domain, self._traces, facets = domain, traces, aquifer.drops.shape[1]
        self.function = domain.cell_function(0.0, (links,))
        self.depths = self.function.x.array.reshape(-1, links)[: domain.cells.size]
        self.cell_bases = (aquifer.base - aquifer.middle)[:, None]
        self._bases = self.cell_bases - np.pad(aquifer.drops, ((0, 0), (0, links - facets)))
        self._sills = np.maximum(aquifer.drops, 0)
        self._held: list[tuple[np.ndarray, Callable[[], np.ndarray]]] = []
        self._held_heads: list[np.ndarray] = []

        # A facet in a valley holds no water of its own, so up to the lower of its sills any head would do.
        own = self._bases[:, :facets] + self._sills
        self.lowest_traces = np.zeros(traces.vector.array.size)
        self.lowest_traces[traces.entries] = np.fmin(own, across_facets(domain, own))
        traces.vector.array[:] = self.lowest_traces

    def hold(self, facets: np.ndarray, head: Expr) -> None:
        self._held.append((facets, facet_means(self._domain, head, facets)))

    def follow_time(self, time: float) -> None:
        self._held_heads = [means() for _, means in self._held]

    def take_heads(self, heads: np.ndarray) -> None:
        for (facets, _), held in zip(self._held, self._held_heads, strict=True):
            heads[tuple(facets.T)] = held
        np.subtract(heads, self._bases, out=self.depths)

    @property
    def over_sills(self) -> np.ndarray:
        """`Link.over_sill` of the facets, but for its bound at zero."""
        return np.asarray(self.depths[:, : self._sills.shape[1]] - self._sills)

    def start_beside(self, depths: np.ndarray) -> None:
        """The facets take the heads of their wet cells, which have these depths."""
        is_wet, entries = (depths > 0)[:, None], self._traces.entries
        own = (self.cell_bases + depths[:, None]) * is_wet
        heads, counts = (item + np.nan_to_num(across_facets(self._domain, item)) for item in (own, 1.0 * is_wet))
        lowest = self.lowest_traces[entries]
        self._traces.vector.array[entries] = np.maximum(np.where(counts > 0, heads / counts.clip(1), lowest), lowest)
