"""All pipes of a case as one graph of nodes and straight links."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from darcyx.case import formulas
from darcyx.case.intervals import breakpoints
from darcyx.formats.boxes import bounding_boxes, closest_on_segments, overlapping
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import connected_components

_MERGE_TOLERANCE = 1e-7  # stations closer than this fraction of the network's extent are merged
_FRICTION_POWER = -5  # the head loss of a turbulent flow goes with this power of the diameter
_MAX_CHANGE_PER_LINK = 0.2  # the largest relative change of a property along one link
_NEAR_MISS_DIAMETERS = 3  # a loose end within this many diameters of another line may have been meant to meet it


@dataclass(frozen=True, eq=False)
class Pipe:
    """One [[pipe]] section: its name, and its diameter, roughness, wall conductance and tortuosity."""

    name: str
    properties: dict[str, formulas.Node | np.ndarray]  # formulas, or a value for each of its links as they were given

    @property
    def key(self) -> str:
        """Return the pipe's key in the case, for messages."""
        return f"pipe.{self.name}"


@dataclass(frozen=True, eq=False)
class Network:
    """The pipes of a case as a graph of nodes and straight links.

    Cutting links adds nodes, and leaves the numbers of the existing nodes unchanged.
    """

    pipes: list[Pipe]
    points: np.ndarray  # three coordinates each
    has_heights: bool
    links: np.ndarray
    owners: np.ndarray  # for each link: its pipe, its number among that pipe's given links, and its polyline

    @property
    def spans(self) -> np.ndarray:
        """Return the vector from the first to the second node of each link."""
        return np.asarray(self.points[self.links[:, 1]] - self.points[self.links[:, 0]])

    @property
    def lengths(self) -> np.ndarray:
        """Return the straight length of each link."""
        return np.asarray(np.linalg.norm(self.spans, axis=1))

    def place(self, point: np.ndarray) -> str:
        """Return a point's coordinates as text for a message."""
        return "(" + ", ".join(f"{x:.9g}" for x in point[: 2 + self.has_heights]) + ")"

    def key_at(self, node: int) -> str:
        """Return the case key of a pipe that passes through this node."""
        return self.pipes[self.owners[(self.links == node).any(axis=1).argmax(), 0]].key

    @cached_property
    def _links_of_pipes(self) -> list[np.ndarray]:
        """Return the numbers of the links of each pipe."""
        order = np.argsort(self.owners[:, 0], kind="stable")
        return np.split(order, np.searchsorted(self.owners[order, 0], np.arange(1, len(self.pipes))))

    @cached_property
    def _links_by_formula(self) -> dict[tuple[str, formulas.Node], np.ndarray]:
        """Return the links that each formula applies to, keyed by the property's name and the formula."""
        found: dict[tuple[str, formulas.Node], list[np.ndarray]] = {}
        for pipe, links in zip(self.pipes, self._links_of_pipes, strict=True):
            for name, given in pipe.properties.items():
                if isinstance(given, formulas.Node):
                    found.setdefault((name, given), []).append(links)
        return {key: np.concatenate(links) for key, links in found.items()}

    def values(self, name: str) -> np.ndarray:
        """Return a property of each link.

        A formula is averaged along the link. A diameter is averaged in the way that preserves the friction loss.
        """
        found, power = np.empty(len(self.links)), _FRICTION_POWER if name == "diameter" else 1
        for pipe, links in zip(self.pipes, self._links_of_pipes, strict=True):
            if isinstance(given := pipe.properties[name], np.ndarray):
                found[links] = given[self.owners[links, 1]]
        for (own, formula), links in self._links_by_formula.items():
            if own == name:
                found[links] = _mean_along(formula, self.points[self.links[links]], power)
        return found

    def check(self) -> None:
        """Raise a CaseError if a link's diameter, roughness or wall conductance is missing or impossible."""
        diameters, roughness, walls = map(self.values, ("diameter", "roughness", "wall_conductance"))
        rules = {
            "diameter": (diameters, (diameters > 0) & np.isfinite(diameters), "positive"),
            "roughness": (roughness, (roughness >= 0) & (roughness < diameters), "from zero to below the diameter"),
            "wall_conductance": (walls, walls >= 0, "zero or positive"),
        }
        for name, (values, holds, text) in rules.items():
            if not holds.all():
                link = holds.argmin()
                found = "is missing" if np.isnan(values[link]) else f"must be {text}, but is {values[link]:g}"
                place = self.place(self.points[self.links[link]].mean(axis=0))
                raise CaseError(f"{found} at {place} m", f"{self.pipes[self.owners[link, 0]].key}.{name}")

    def bodies(self) -> np.ndarray:
        """Return, for each node, the number of the connected part of the network that it lies in."""
        return connected_components(len(self.points), self.links)[1]

    def merged(self, pairs: np.ndarray | None = None) -> Self:
        """Return the network with one node for each of these pairs, by default for stations in one place.

        Links between the same two nodes stay as parallel conduits, unless they agree in all their properties.
        """
        from scipy.spatial import KDTree

        if pairs is None:
            reach = _MERGE_TOLERANCE * np.ptp(self.points, axis=0).max()
            pairs = KDTree(self.points).query_pairs(reach, output_type="ndarray")
        labels = connected_components(len(self.points), pairs)[1]
        links = labels[self.links]
        kept = np.sort(
            np.unique(np.column_stack([np.sort(links, axis=1), self._link_signatures()]), axis=0, return_index=True)[1]
        )
        kept = kept[links[kept, 0] != links[kept, 1]]
        used, links = np.unique(links[kept], return_inverse=True)
        points = self.points[np.unique(labels, return_index=True)[1]]
        shifts = np.zeros_like(points)  # to the middle of each group, which does not depend on their order
        np.add.at(shifts, labels, (self.points - points[labels]) / np.bincount(labels)[labels, None])
        return replace(self, points=(points + shifts)[used], links=links.reshape(-1, 2), owners=self.owners[kept])

    def _link_signatures(self) -> np.ndarray:
        """Return a row of numbers for each link.

        Two links in one place have equal rows only if their properties agree.
        """
        names = list(self.pipes[0].properties)
        kinds = np.nan_to_num(np.column_stack([self.values(name) for name in names]), posinf=-1).astype(np.float32)
        for number, ((name, formula), links) in enumerate(self._links_by_formula.items()):
            if formula.variables:
                kinds[links, names.index(name)] = -2 - number
        return kinds

    @property
    def parallel_count(self) -> int:
        """Return how many links join the same two nodes as an earlier link."""
        return len(self.links) - len(np.unique(np.sort(self.links, axis=1), axis=0))

    def cut(self, counts: np.ndarray) -> Self:
        """Return the network with each link cut into so many equal parts."""
        links = np.repeat(np.arange(len(self.links)), counts - 1)
        parts = 1 + np.arange(links.size) - (np.cumsum(counts - 1) - (counts - 1))[links]
        return self.with_nodes(links, parts / counts[links], 0.0)[0]

    def cut_where_properties_change(self) -> Self:
        """Return the network with nodes at the jumps of its formulas, and wherever one of them has changed much."""
        cuts = [(np.arange(0), np.empty(0))]
        for (_, formula), links in self._links_by_formula.items():
            if formula.variables:
                own, along = breakpoints(formula, self.points[self.links[links]], _MAX_CHANGE_PER_LINK)
                cuts.append((links[own], along))
        links, along = map(np.concatenate, zip(*cuts, strict=True))
        return self.with_nodes(links, along, 10 * _MERGE_TOLERANCE * np.ptp(self.points, axis=0).max())[0]

    def with_nodes(self, links: np.ndarray, along: np.ndarray, reach: np.ndarray | float) -> tuple[Self, np.ndarray]:
        """Return the network with a node at each of these places on links, and the numbers of those nodes.

        A place within `reach` of its link's end takes that end, and places within reach of one another share a node.
        """
        within = np.broadcast_to(reach / self.lengths[links], along.shape)
        nodes = self.links[links, (along >= 0.5).astype(int)]
        inner = np.flatnonzero(np.minimum(along, 1 - along) > within)
        inner = inner[np.lexsort((along[inner], links[inner]))]
        is_new = (np.diff(links[inner], prepend=-1) > 0) | (np.diff(along[inner], prepend=0) > within[inner])
        groups = np.cumsum(is_new) - 1
        nodes[inner] = len(self.points) + groups
        cut, places = links[inner][is_new], np.bincount(groups, along[inner]) / np.bincount(groups)
        added = self.points[self.links[cut, 0]] + places[:, None] * self.spans[cut]
        parents = np.repeat(np.arange(len(self.links)), 1 + np.bincount(cut, minlength=len(self.links)))
        parts, after_cuts = self.links[parents], np.flatnonzero(np.diff(parents) == 0) + 1
        parts[after_cuts, 0] = parts[after_cuts - 1, 1] = len(self.points) + np.arange(len(added))
        return replace(self, points=np.vstack([self.points, added]), links=parts, owners=self.owners[parents]), nodes

    @property
    def loose_ends(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the nodes at which a single link ends, and the link that ends at each."""
        links, sides = np.nonzero((np.bincount(self.links.ravel()) == 1)[self.links])
        return self.links[links, sides], links

    def with_ends_joined(self, warnings: list[str]) -> Self:
        """Return the network in which each loose end that lies within another line's wall joins that line."""
        (nodes, own), diameters = self.loose_ends, self.values("diameter")
        ends, links = overlapping(
            bounding_boxes(self.points[nodes, None], _NEAR_MISS_DIAMETERS * diameters[own]),
            bounding_boxes(self.points[self.links], _NEAR_MISS_DIAMETERS * diameters),
        )
        are_neighbours = (self.links[links, :, None] == self.links[own[ends], None]).any(axis=(1, 2))
        is_other = (self.owners[links, 2] != self.owners[own[ends], 2]) & ~are_neighbours
        ends, links = ends[is_other], links[is_other]
        along, distances = closest_on_segments(self.points[nodes[ends]], self.points[self.links[links]])
        joins = distances <= diameters[links] / 2
        order = np.lexsort((distances, ~joins, ends))
        best = order[np.diff(ends[order], prepend=-1) > 0]
        is_near = distances[best] <= _NEAR_MISS_DIAMETERS * np.maximum(
            diameters[links[best]], diameters[own[ends[best]]]
        )
        if (misses := best[is_near & ~joins[best]]).size:
            first = f"{distances[misses[0]]:.3g} m from it, at {self.place(self.points[nodes[ends[misses[0]]]])}"
            warnings.append(f"{misses.size} pipe(s) end near another but do not join it, the first {first}")
        if not (best := best[joins[best]]).size:
            return self
        network, others = self.with_nodes(links[best], along[best], diameters[links[best]] / 2)
        return network.merged(np.column_stack([nodes[ends[best]], others]))


def _mean_along(formula: formulas.Node, ends: np.ndarray, power: float) -> np.ndarray:
    """Return the power mean of a formula along each segment, or its least value where that is not positive."""
    if not formula.variables:
        return np.full(len(ends), formula.number)
    places, weights = np.polynomial.legendre.leggauss(4)
    points = ends[:, :1] + (1 + places[:, None]) / 2 * (ends[:, 1:] - ends[:, :1])
    values = formulas.evaluate(formula, dict(zip("xyz", np.moveaxis(points, 2, 0), strict=True)))
    with np.errstate(all="ignore"):
        return np.where(values.min(axis=1) < 0, values.min(axis=1), (values**power @ weights / 2) ** (1 / power))
