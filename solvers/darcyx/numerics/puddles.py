"""Water that stands in hollows of an aquifer's base, and that nothing feeds."""

import numpy as np

from darcyx.assembly.parallel import largest, total
from darcyx.assembly.shares import joined_labels
from darcyx.formats.meshes.mesh_data import components
from darcyx.models.protocol import DryingEquations

_STILL = 1e-7  # of the largest flow


def puddles(model: DryingEquations, noise: float) -> np.ndarray:
    """Their owned cells. Flows below `noise` are none."""
    domain, entries, film = model.domain, model.traces.entries, model.aquifer.film
    is_wet, facets = model.states[:, 0] > film, entries.shape[1]
    open_links = is_wet[:, None] & (model.far_ends.depths[:, :facets] > film)
    own = np.take_along_axis(entries, open_links.argmax(axis=1)[:, None], axis=1)  # a facet that stands for the cell
    pairs = np.column_stack([np.broadcast_to(own, entries.shape)[open_links], entries[open_links]])
    count, labels = components(model.traces.vector.array.size, pairs)
    bodies = joined_labels(domain.comm, count, model.traces.vector.index_map, labels)[labels[own[:, 0]]]

    flows = np.abs(model.w.x.array.reshape(domain.local_count, -1)[domain.cells, : model.flux_count]).max(axis=1)
    is_fed = (flows > _STILL * largest(domain.comm, flows) + noise) | (open_links & (model.signs == 0)).any(axis=1)
    is_fed |= model.fed
    is_joined = open_links.any(axis=1)
    fed = total(domain.comm, np.bincount(bodies, is_fed & is_joined, int(largest(domain.comm, bodies)) + 1)) > 0
    return np.asarray(domain.cells[is_wet & ~is_fed & ~(is_joined & fed[bodies])])
