"""Wellbores and conduits as small volumes of well-mixed water, which links join.

A conduit is cut into segments that are short enough for its dispersion, whatever the size of the aquifer's cells. Its
nodes are then finite volumes with central differences, and a junction mixes all that arrives. Every rank has them all.
"""

import math

import numpy as np

from darcyx.case.network import Network
from darcyx.case.transport import Transport
from darcyx.models.discretisations.model import Model

_TAYLOR_DISPERSIVITY = 0.4  # in diameters, for turbulent flow in a straight pipe with a friction factor of 0.05
_SEGMENTS_PER_DISPERSIVITY = 2
_MIN_SEGMENTS, _MAX_SEGMENTS = 200, 10_000  # in the whole network
_WELLBORE_SHARE = 1e-12  # a wellbore mixes at once, so it gets only this share of a cell's volume


class MixingNodes:
    """The flow model's lumped nodes, then the nodes of its pipes, and then those that cut the pipes into segments.

    Attributes:
        volumes: The water in each node, per unit thickness.
        links: The two nodes of each segment, and then of each tap between a wellbore and a pipe.
        parents: For each of those links, its number among the flow model's links and taps.
        first_pipe_node: The number of the pipes' first node.
    """

    def __init__(self, flow: Model, transport: Transport, cell_volume: float) -> None:
        self._domain, self.first_pipe_node = flow.domain, len(flow.nodes)
        self.volumes = np.full(len(flow.nodes), _WELLBORE_SHARE * cell_volume)
        self.links, self.parents = np.empty((0, 2), dtype=int), np.arange(0)
        self._dispersion = self._diffusion = np.zeros(0)
        self.pipe_points = np.empty((0, 3))
        if flow.pipes:
            self._add_segments(flow.pipes.network, transport, flow.problem.refinements)
            taps = flow.pipes.walls_of_links[len(flow.pipes.links) :]
            self.links = np.vstack([self.links, taps])
            self.parents = np.append(self.parents, len(flow.pipes.links) + np.arange(len(taps)))
            self._dispersion, self._diffusion = (np.pad(x, (0, len(taps))) for x in (self._dispersion, self._diffusion))

    def __len__(self) -> int:
        return self.volumes.size

    def _add_segments(self, network: Network, transport: Transport, refinements: int) -> None:
        lengths, diameters = network.lengths * network.values("tortuosity"), network.values("diameter")
        given = np.array(transport.pipe_dispersivities, dtype=float)[network.owners[:, 0]]
        dispersivities = np.where(np.isnan(given), _TAYLOR_DISPERSIVITY * diameters, given)
        spacings = np.clip(
            dispersivities / _SEGMENTS_PER_DISPERSIVITY, lengths.sum() / _MAX_SEGMENTS, lengths.sum() / _MIN_SEGMENTS
        )
        counts = np.ceil(lengths / spacings * (1 - 1e-9)).astype(int) * 2**refinements
        self._report_dispersivities(network, given, lengths / counts / 2)
        segments, self.parents = network.cut(counts), np.repeat(np.arange(counts.size), counts)
        self.links, self.pipe_points = segments.links + self.first_pipe_node, segments.points
        spacing = (lengths / counts)[self.parents]
        area = (math.pi * diameters**2 / 4 / self._domain.thickness)[self.parents]
        self.volumes = np.append(self.volumes, np.bincount(segments.links.ravel(), (area * spacing / 2).repeat(2)))
        self._dispersion, self._diffusion = dispersivities[self.parents] / spacing, area / spacing

    def _report_dispersivities(self, network: Network, given: np.ndarray, least: np.ndarray) -> None:
        """Tell the user of each pipe whose dispersivity is not given, or is below the `least` of its segments."""
        for number, pipe in enumerate(network.pipes):
            own = network.owners[:, 0] == number
            if np.isnan(given[own]).any():
                self._domain.note(f"{pipe.key} has no dispersivity, so it takes that of a straight pipe")
            elif (given[own] < least[own]).any():
                tell = self._domain.warn if given[own].any() else self._domain.note
                tell(f"{pipe.key}.dispersivity is too small to resolve, and acts as {least[own].max():.2g} m")

    def exchange_rates(self, link_flows: np.ndarray, diffusion: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the rates at which each link carries water from its first node to its second, and back.

        Their difference is the flow, and what they have in common is the dispersion. `diffusion` is given by node.
        """
        flows = link_flows[self.parents]
        conductances = self._dispersion * np.abs(flows) + self._diffusion * diffusion[self.links].mean(axis=1)
        # Taking the upstream value mixes as much as this half of the flow does, and no scheme is bounded with less.
        mixing = np.maximum(conductances - np.abs(flows) / 2, 0)
        return flows.clip(min=0) + mixing, (-flows).clip(min=0) + mixing

    def in_pipe_links(self, values: np.ndarray, count: int) -> np.ndarray:
        """Return the mean of some values at the nodes along each of the flow model's first `count` links."""
        sums = np.bincount(self.parents, values[self.links].mean(axis=1))
        return np.asarray(sums / np.bincount(self.parents))[:count]
