"""What all solutes of a run have in common: the flow model, the medium, the ways of the water and the elements."""

from dataclasses import dataclass, replace

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.case import schema
from darcyx.case.problem import Problem
from darcyx.domain.coefficients import Coefficients
from darcyx.models.discretisations.model import Model
from darcyx.models.transport.basis import LegendreBasis
from darcyx.models.transport.medium import SoluteMedium, with_solute_medium
from darcyx.models.transport.mixing_nodes import MixingNodes
from darcyx.models.transport.waterways import WaterFlows, Waterways


@dataclass(frozen=True, eq=False)
class Water:
    """The water between two times: its flows, which are constant then, and the saturated volumes at both ends."""

    flows: WaterFlows
    times: tuple[float, float]
    saturated: tuple[np.ndarray, np.ndarray]
    is_steady: bool  # whether the volumes stay as they are, and the flows hold for ever


class Setting:
    """The surroundings of the solutes in a flow model, which is only ever read.

    Its `problem` is the run's, but with the materials of the transport, and with the jumps of the solute's data.
    """

    def __init__(self, flow: Model, problem: Problem) -> None:
        assert problem.transport is not None
        self.flow, self.domain, self.transport = flow, flow.domain, problem.transport
        timing = problem.timing and replace(
            problem.timing, landings=self.transport.landings, jumps=self.transport.jumps
        )
        solver = schema.Solver(linear=problem.solver.linear)  # PETSc's options are meant for the flow's matrix
        self.problem = replace(with_solute_medium(problem), timing=timing, solver=solver)
        self.basis = LegendreBasis(self.domain, self.transport.degree)
        self.medium = SoluteMedium(flow, Coefficients(self.problem, self.domain))
        self._volume = total(self.domain.comm, self.medium.cell_volumes.sum())
        self.nodes = MixingNodes(flow, self.transport, self._volume / self.domain.cell_count)
        self.ways = Waterways(flow, self.nodes)

    def around_nodes(self, values: np.ndarray) -> np.ndarray:
        """Return the mean of some values by cell around each mixing node. All ranks must call it.

        A node that touches no cell takes the mean along its link, and a sealed pipe that of the whole domain.
        """
        ways, links, parents = self.ways, self.nodes.links, self.nodes.parents
        sums, counts = ways.at_nodes(values[ways.cells]), ways.at_nodes(np.ones(ways.cells.size))
        is_bare = counts == 0
        for at_nodes in (sums, counts):
            along = np.bincount(parents, at_nodes[links].sum(axis=1))[parents]
            at_nodes += is_bare * np.bincount(links.ravel(), along.repeat(2), is_bare.size)
        overall = total(self.domain.comm, values @ self.medium.cell_volumes) / self._volume
        return np.asarray(np.divide(sums, counts, out=np.full(sums.size, overall), where=counts > 0))
