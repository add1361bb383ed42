"""All pipes of a case as one graph of nodes and straight links."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from darcyx.case import formulas
from darcyx.formats.errors import CaseError
from darcyx.formats.meshes.mesh_data import components

_SAME = 1e-7  # of the network's extent: stations this close are one
_NEAR_MISS = 3  # diameters: a loose end this close to another line may have been meant to meet it


@dataclass(frozen=True, eq=False)
class Pipe:
    name: str
    properties: dict[str, formulas.Node | np.ndarray]  # formulas, or a value for each of its links as they were given

    @property
    def key(self) -> str:
        return f"pipe.{self.name}"


@dataclass(frozen=True, eq=False)
class Network:
    """Cutting links adds nodes, and leaves the numbers of the others as they were."""

    pipes: list[Pipe]
    points: np.ndarray  # three coordinates each
    has_heights: bool
    links: np.ndarray
    owners: np.ndarray  # of each link: its pipe, its number in that as it was given, and its line

    @property
    def spans(self) -> np.ndarray:
        return np.asarray(self.points[self.links[:, 1]] - self.points[self.links[:, 0]])

    @property
    def lengths(self) -> np.ndarray:
        return np.asarray(np.linalg.norm(self.spans, axis=1))

    def place(self, point: np.ndarray) -> str:
        return "(" + ", ".join(f"{x:.9g}" for x in point[: 2 + self.has_heights]) + ")"

    def key_at(self, node: int) -> str:
        return self.pipes[self.owners[(self.links == node).any(axis=1).argmax(), 0]].key

    def values(self, name: str) -> np.ndarray:
        """Of a property, in each link."""
        found, middles = np.empty(len(self.links)), self.points[self.links].mean(axis=1)
        for number, pipe in enumerate(self.pipes):
            own, given = self.owners[:, 0] == number, pipe.properties[name]
            if isinstance(given, np.ndarray):
                found[own] = given[self.owners[own, 1]]
            else:
                found[own] = formulas.evaluate(given, dict(zip("xyz", middles[own].T, strict=True)))
        return found

    def check(self) -> None:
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
        """For each node, the number of the connected part that it lies in."""
        return components(len(self.points), self.links)[1]

    def merged(self, pairs: np.ndarray | None = None) -> Self:
        """With one node for each of these pairs, by default for stations in one place; and one link between two."""
        from scipy.spatial import KDTree

        if pairs is None:
            reach = _SAME * np.ptp(self.points, axis=0).max()
            pairs = KDTree(self.points).query_pairs(reach, output_type="ndarray")
        labels = components(len(self.points), pairs)[1]
        links = labels[self.links]
        kept = np.sort(np.unique(np.sort(links, axis=1), axis=0, return_index=True)[1])
        kept = kept[links[kept, 0] != links[kept, 1]]
        used, links = np.unique(links[kept], return_inverse=True)
        points = self.points[np.unique(labels, return_index=True)[1][used]]
        return replace(self, points=points, links=links.reshape(-1, 2), owners=self.owners[kept])

    def cut(self, counts: np.ndarray) -> Self:
        """Each link into so many equal parts, which follow one another."""
        parents = np.repeat(np.arange(len(self.links)), counts)
        part = np.arange(parents.size) - (np.cumsum(counts) - counts)[parents]
        starts, is_new = self.links[parents, 0], part > 0
        added = self.points[starts[is_new]] + (part / counts[parents])[is_new, None] * self.spans[parents[is_new]]
        starts[is_new] = len(self.points) + np.arange(len(added))
        ends = np.where(part + 1 < counts[parents], np.roll(starts, -1), self.links[parents, 1])
        links = np.column_stack([starts, ends])
        return replace(self, points=np.vstack([self.points, added]), links=links, owners=self.owners[parents])

    def nearest(self, point: np.ndarray, among: np.ndarray | bool = True) -> tuple[int, float, float]:
        """The nearest of some links, how far along it, and the distance. Two coordinates are a place in plan."""
        spans, arms = self.spans[:, : point.size], point - self.points[self.links[:, 0], : point.size]
        along = np.clip((arms * spans).sum(axis=1) / np.maximum((spans**2).sum(axis=1), 1e-300), 0, 1)
        distances = np.where(among, np.linalg.norm(arms - along[:, None] * spans, axis=1), np.inf)
        link = int(distances.argmin())
        return link, float(along[link]), float(distances[link])

    def with_node(self, link: int, along: float, reach: float) -> tuple[Self, int]:
        """At this place on a link, or at its end if that is within reach."""
        start, end = self.links[link]
        if min(along, 1 - along) * self.lengths[link] <= reach:
            return self, int(start if along < 0.5 else end)
        node, twice = len(self.points), np.insert(np.arange(len(self.links)), link, link)
        links = self.links[twice]
        links[link, 1] = links[link + 1, 0] = node
        points = np.vstack([self.points, self.points[start] + along * self.spans[link]])
        return replace(self, points=points, links=links, owners=self.owners[twice]), node

    def with_ends_joined(self, warnings: list[str]) -> Self:
        """A loose end that lies within another line's wall joins it there."""
        network, pairs, misses = self, [], []
        has_several_lines = np.ptp(self.owners[:, 2]) > 0
        for node in np.flatnonzero((np.bincount(self.links.ravel()) == 1) & has_several_lines):
            own, diameters = (network.links == node).any(axis=1).argmax(), network.values("diameter")
            neighbours = np.isin(network.links, network.links[own]).any(axis=1)
            others = (network.owners[:, 2] != network.owners[own, 2]) & ~neighbours
            link, along, distance = network.nearest(network.points[node], others)
            if distance <= diameters[link] / 2:
                network, other = network.with_node(link, along, diameters[link] / 2)
                pairs.append((node, other))
            elif distance <= _NEAR_MISS * max(diameters[[own, link]]):
                misses.append(f"{distance:.3g} m from it, at {self.place(self.points[node])}")
        if misses:
            warnings.append(f"{len(misses)} pipe(s) end near another but do not join it, the first {misses[0]}")
        return network.merged(np.array(pairs)) if pairs else network
