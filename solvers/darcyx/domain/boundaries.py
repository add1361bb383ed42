"""Which outer facets each boundary of a case has."""

import itertools

import numpy as np

from darcyx.assembly.parallel import extremes
from darcyx.case.problem import Boundary
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError, match
from darcyx.formats.mesh_data import row_labels


def named_facets(domain: Domain) -> dict[str, np.ndarray]:
    """The mesh's groups and the sides of its bounding box, as masks over the outer facets."""
    nodes = domain.facet_nodes(domain.outer_facets)
    named = {}
    for axis in domain.frame.axes:
        x = domain.nodes[nodes, axis]
        low, high = extremes(domain.comm, x)
        for side, level in (("min", low), ("max", high)):
            named["xyz"[axis] + side] = (np.abs(x - level) <= 1e-7 * (high - low) + domain.frame.slack).all(axis=1)
    original = np.asarray(domain.mesh.geometry.input_global_indices)[nodes]
    for name, members in domain.facet_groups.items():
        labels = row_labels(np.vstack([original, members]))
        named[name] = np.isin(labels[: len(original)], labels[len(original) :])
    return named


def place_boundaries(domain: Domain, boundaries: list[Boundary]) -> dict[str, np.ndarray]:
    """The facets of each boundary. One that lies wholly inside another is cut out of it."""
    named = named_facets(domain)
    midpoints = domain.nodes[domain.facet_nodes(domain.outer_facets)].mean(axis=1)
    masks: dict[str, np.ndarray] = {}
    rest = []
    for boundary in boundaries:
        name, key = boundary.name, f"boundary.{boundary.name}"
        known = [*named, "rest"]
        if boundary.where is None or name.lower() in map(str.lower, known):
            name = match(name, known, "boundary (one of your own needs `where`)", key)
        mask = named.get(name, np.ones(len(midpoints), dtype=bool))
        masks[boundary.name] = mask if boundary.where is None else mask & domain.frame.select(boundary.where, midpoints)
        if name == "rest" and name not in named:
            rest.append(boundary.name)

    selected = {name: mask for name, mask in masks.items() if name not in rest}
    for (name, mask), (other, other_mask) in itertools.combinations(selected.items(), 2):
        if domain.any(mask & other_mask):
            larger = [domain.any(mask & ~other_mask), domain.any(other_mask & ~mask)]
            if larger[0] == larger[1]:
                raise CaseError(f"shares facets with boundary.{other}; a facet takes one condition", f"boundary.{name}")
            outer, inner = (name, other) if larger[0] else (other, name)
            masks[outer] = masks[outer] & ~selected[inner]
    for name in rest:
        masks[name] = masks[name] & ~np.any(list(selected.values()), axis=0)
    for name, mask in masks.items():
        if not domain.any(mask):
            span = f"{domain.frame.place(domain.frame.lower)} to {domain.frame.place(domain.frame.upper)} m"
            raise CaseError(
                f"has no facet of its own on the outer boundary of the mesh, which spans {span}", f"boundary.{name}"
            )
    return {name: domain.outer_facets[mask] for name, mask in masks.items()}


def facets_without(domain: Domain, taken: list[np.ndarray]) -> np.ndarray:
    """The outer facets that are in none of the lists."""
    used = np.zeros(domain.cell_facets.shape, dtype=bool)
    for facets in taken:
        used[facets[:, 0], facets[:, 1]] = True
    return domain.outer_facets[~used[domain.outer_facets[:, 0], domain.outer_facets[:, 1]]]


def interface_facets(domain: Domain, inside: np.ndarray) -> np.ndarray:
    """The owned facets between the marked cells and the others: the marked side first, whatever the partition."""
    facets = domain.cell_facets
    owned = domain.mesh.topology.index_map(domain.dimension - 1).size_local
    sides = np.full((facets.max(initial=0) + 1, 2, 2), -1, dtype=np.int32)
    for side, cells in enumerate((np.flatnonzero(inside), np.flatnonzero(~inside))):
        sides[facets[cells], side, 0] = cells[:, None]
        sides[facets[cells], side, 1] = np.arange(facets.shape[1])
    return np.asarray(sides[:owned][(sides[:owned, :, 0] >= 0).all(axis=1)].reshape(-1, 4))
