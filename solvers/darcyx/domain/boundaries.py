"""Finding the outer facets that belong to each boundary of a case."""

import itertools

import numpy as np

from darcyx.assembly.parallel import extremes, total
from darcyx.case.problem import Boundary
from darcyx.domain.domain import Domain
from darcyx.domain.radial import WALL
from darcyx.formats.errors import CaseError, match
from darcyx.formats.meshes.mesh_data import reference_facets, rows_among

_BOX_SIDE_NAMES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_NEAR_SIDE_TOLERANCE = 0.01  # a facet is nearly on a side within this share of the mesh's extent, and within this slope


def named_facets(domain: Domain) -> dict[str, np.ndarray]:
    """Return the mesh's groups of facets and the sides of its bounding box, as masks over the outer facets by name."""
    nodes = domain.facet_nodes(domain.outer_facets)
    named = {}
    for axis in () if domain.radial else domain.frame.axes:
        x = domain.nodes[nodes, axis]
        low, high = extremes(domain.comm, x)
        for side, level in (("min", low), ("max", high)):
            named["xyz"[axis] + side] = (np.abs(x - level) <= 1e-7 * (high - low) + domain.frame.slack).all(axis=1)
    original = np.asarray(domain.mesh.geometry.input_global_indices)[nodes]
    for name, members in domain.facet_groups.items():
        named[name] = rows_among(original, members)
    named.pop(WALL, None)
    return named


def wall_facets(domain: Domain) -> np.ndarray:
    """Return the facets of a radial mesh that lie on the well's screen."""
    assert domain.radial is not None
    nodes = domain.facet_nodes(domain.outer_facets)
    on_wall = rows_among(np.asarray(domain.mesh.geometry.input_global_indices)[nodes], domain.facet_groups[WALL])
    heights, (bottom, top) = domain.nodes[nodes, 2].mean(axis=1), domain.radial.screen
    return np.asarray(domain.outer_facets[on_wall & (heights > bottom) & (heights < top)])


def inner_group(domain: Domain, boundary: Boundary) -> np.ndarray | None:
    """Return the facets of the mesh's group that a boundary names, if some lie inside the mesh, and None otherwise.

    An inner facet is listed from both of its sides.
    """
    name = boundary.name if boundary.name in domain.facet_groups else domain.boundary_numbers.get(boundary.name)
    alike = [group for group in domain.facet_groups if group.lower() == boundary.name.lower()]
    if (name := name or (alike[0] if len(alike) == 1 else None)) not in domain.facet_groups:
        return None
    members, names = domain.facet_groups[name], np.asarray(domain.mesh.geometry.input_global_indices)
    touching = np.isin(names, members)[domain.cell_nodes[domain.cells]][:, reference_facets(domain.cell_name)]
    facets = np.argwhere(touching.all(axis=2)).astype(np.int32)
    facets = facets[rows_among(names[domain.facet_nodes(facets)], members)]
    if boundary.where is not None:
        facets = facets[domain.frame.select(boundary.where, domain.nodes[domain.facet_nodes(facets)].mean(axis=1))]
    return facets if domain.any(~are_outer(domain, facets)) else None


def are_outer(domain: Domain, facets: np.ndarray) -> np.ndarray:
    """Return a mask of those of these facets that lie on the outer boundary."""
    return np.isin(domain.facet_numbers(facets), domain.facet_numbers(domain.outer_facets))


def place_boundaries(domain: Domain, boundaries: list[Boundary]) -> dict[str, np.ndarray]:
    """Return the facets of each boundary by its name.

    A boundary that lies wholly inside another is cut out of that one.
    """
    named = named_facets(domain)
    midpoints = domain.nodes[domain.facet_nodes(domain.outer_facets)].mean(axis=1)
    masks: dict[str, np.ndarray] = {}
    rest = []
    everywhere = np.any(list(named.values()), axis=0) if domain.radial else np.ones(len(midpoints), dtype=bool)
    for boundary in boundaries:
        name, key = boundary.name, f"boundary.{boundary.name}"
        known = [*named, "rest"]
        name = name if name in named else domain.boundary_numbers.get(name, name)
        if boundary.where is None or name.lower() in map(str.lower, known):
            name = match(name, known, "boundary (one of your own needs `where`)", key)
        _refuse_inner_facets(domain, name, boundary)
        if name in _BOX_SIDE_NAMES and name not in domain.facet_groups and boundary.where is None:
            _check_side(domain, name, named[name])
        mask = named.get(name, everywhere)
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
            raise CaseError(
                f"has no facet of its own on the outer boundary of the mesh, which spans {domain.frame.span}",
                f"boundary.{name}",
            )
    return {name: domain.outer_facets[mask] for name, mask in masks.items()}


def _refuse_inner_facets(domain: Domain, group: str, boundary: Boundary) -> None:
    inner = domain.inner_facets.get(group, np.empty((0, 3)))
    inner = inner if boundary.where is None else inner[domain.frame.select(boundary.where, inner)]
    if found := [item for item in domain.comm.allgather((len(inner), inner[:1])) if item[0]]:
        raise CaseError(
            f"{sum(count for count, _ in found)} facet(s) of the group lie inside the mesh, the first at"
            f" {domain.frame.place(found[0][1][0])}, and"
            " only the Raviart-Thomas models can give a head or pressure there. Cut the mesh open, or choose"
            " the rest with `where`",
            f"boundary.{boundary.name}",
        )


def _check_side(domain: Domain, name: str, taken: np.ndarray) -> None:
    """Warn if a side of the bounding box misses facets that nearly lie on it, as those of a digitised or dipping side
    do.
    """
    if domain.convex:
        return
    axis, inwards = "xyz".index(name[0]), 1 if name.endswith("min") else -1
    corners = domain.nodes[domain.facet_nodes(domain.outer_facets)]
    low, high = extremes(domain.comm, corners[..., axis])
    level = low if inwards > 0 else high
    spans, distances = np.ptp(corners, axis=1), np.abs(corners[..., axis] - level).max(axis=1)
    parallel = spans[:, axis] <= _NEAR_SIDE_TOLERANCE * spans.max(axis=1)
    nearly = parallel & (distances < _NEAR_SIDE_TOLERANCE * (high - low)) & ~taken
    sizes = np.sort(spans, axis=1)[:, 4 - domain.dimension :].prod(axis=1)  # these sizes are only rough
    size, missed = total(domain.comm, [sizes[taken].sum(), sizes[nearly].sum()])
    if size and missed > _NEAR_SIDE_TOLERANCE * size:
        reach = level + inwards * extremes(domain.comm, distances[nearly])[1]
        warning = (
            f"boundary.{name} covers only {size / (size + missed):.0%} of that side, since the rest is not quite flush"
            " with the bounding box; for all of it, take a boundary of your own name with"
            f' where = "{name[0]} {"<=" if inwards > 0 else ">="} {reach:.12g}"'
        )
        domain.warn(warning)


def remaining_outer_facets(domain: Domain, taken: list[np.ndarray]) -> np.ndarray:
    """Return the outer facets that are in none of these lists."""
    used = np.zeros(domain.cell_facets.shape, dtype=bool)
    for facets in taken:
        used[facets[:, 0], facets[:, 1]] = True
    return domain.outer_facets[~used[domain.outer_facets[:, 0], domain.outer_facets[:, 1]]]


def interface_facets(domain: Domain, inside: np.ndarray) -> np.ndarray:
    """Return the owned facets between the cells in a mask and the others, each with the masked side first."""
    facets = domain.cell_facets
    owned = domain.mesh.topology.index_map(domain.dimension - 1).size_local
    sides = np.full((facets.max(initial=0) + 1, 2, 2), -1, dtype=np.int32)
    for side, cells in enumerate((np.flatnonzero(inside), np.flatnonzero(~inside))):
        sides[facets[cells], side, 0] = cells[:, None]
        sides[facets[cells], side, 1] = np.arange(facets.shape[1])
    return np.asarray(sides[:owned][(sides[:owned, :, 0] >= 0).all(axis=1)].reshape(-1, 4))
