"""Finding isolated wet cells: water that stands in hollows of an aquifer's base, and that nothing feeds."""

import numpy as np

from darcyx.assembly.parallel import largest, total
from darcyx.assembly.shares import joined_labels
from darcyx.formats.meshes.mesh_data import connected_components
from darcyx.models.protocol.cellwise import DryingEquations

_NEGLIGIBLE_FLOW_SHARE = 1e-7  # a flow below this share of the largest one counts as zero


def isolated_wet_cells(model: DryingEquations, noise: float) -> np.ndarray:
    """Return the owned wet cells whose connected body of water has no inflow or outflow.

    Flows below `noise` count as zero.
    """
    domain, entries, min_thickness = model.domain, model.traces.entries, model.aquifer.min_thickness
    is_wet, facets = model.states[:, 0] > min_thickness, entries.shape[1]
    open_links = is_wet[:, None] & (model.far_ends.depths[:, :facets] > min_thickness)
    own = np.take_along_axis(entries, open_links.argmax(axis=1)[:, None], axis=1)  # a facet that stands for the cell
    pairs = np.column_stack([np.broadcast_to(own, entries.shape)[open_links], entries[open_links]])
    count, labels = connected_components(model.traces.vector.array.size, pairs)
    bodies = joined_labels(domain.comm, count, model.traces.vector.index_map, labels)[labels[own[:, 0]]]

    flows = np.abs(model.w.x.array.reshape(domain.local_count, -1)[domain.cells, : model.flux_count]).max(axis=1)
    is_fed = (flows > _NEGLIGIBLE_FLOW_SHARE * largest(domain.comm, flows) + noise) | (
        open_links & (model.signs == 0)
    ).any(axis=1)
    is_fed |= model.exchanging_cells()
    is_joined = open_links.any(axis=1)
    fed = total(domain.comm, np.bincount(bodies, is_fed & is_joined, int(largest(domain.comm, bodies)) + 1)) > 0
    return np.asarray(domain.cells[is_wet & ~is_fed & ~(is_joined & fed[bodies])])
