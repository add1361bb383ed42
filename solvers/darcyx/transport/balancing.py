"""Reading a flow model's flows so that they balance in every cell, as the transport needs.

Continuous and Taylor-Hood elements conserve water only as a whole. Their flows through the facets get the least
correction that balances each cell, in the norm of the dissipated energy (Odsæter, Wheeler, Kvamsdal and Larson 2017).
The flows through the boundaries stay as the budget has them.
"""

from dataclasses import replace

import numpy as np
import ufl

from darcyx.assembly.cells import global_entries
from darcyx.assembly.integrals import areas, volumes
from darcyx.assembly.kernels import FormKernel
from darcyx.case.problem import Problem
from darcyx.domain.neighbours import values_across_facets
from darcyx.models.discretisations.model import Model
from darcyx.models.flow_state import FlowState
from darcyx.models.transport.waterways import WaterFlows, Waterways
from darcyx.numerics.linear.solver import Limits, LinearSolver
from darcyx.numerics.linear.triplets import Triplets
from darcyx.numerics.preconditioners.multigrid import robust_multigrid
from darcyx.transport.matrix import MatrixKind

_DIRECT_LIMITS: Limits = {2: (2_000_000, 2_000_000), 3: (100_000, 100_000)}
_LEAK = 1e-14  # each cell leaks this share of its conductances, which gives the correcting potential a level
_PASSES, _ACCURACY = 3, 1e-6


class BalancedFlows:
    """Reads the flows of a model along its waterways. `problem` has the settings for the linear solver."""

    def __init__(self, flow: Model, ways: Waterways, problem: Problem) -> None:
        self._flow, self._domain, self._ways, self._problem = flow, flow.domain, ways, problem
        self._solver: LinearSolver | None = None
        if not flow.is_conservative:
            self._prepare_correction()

    def _prepare_correction(self) -> None:
        domain, own = self._domain, self._half_conductances()
        beyond = np.nan_to_num(values_across_facets(domain, own))
        self._own_shares = beyond / (own + beyond)  # the tighter side knows the flow better
        self._conductances = own * self._own_shares
        numbers = global_entries(domain.mesh.topology.index_map(domain.dimension))[: domain.cells.size]
        others = values_across_facets(domain, numbers[:, None].astype(float))
        cells, facets = np.nonzero(~np.isnan(others))
        rows, columns = np.append(numbers[cells], numbers), np.append(others[cells, facets], numbers)
        values = np.append(-self._conductances[cells, facets], self._conductances.sum(axis=1) + _LEAK * own.sum(axis=1))
        self._matrix = Triplets(domain.comm, ((domain.cells.size, None),) * 2, rows, columns).set(values)
        self._right, self._potential = self._matrix.createVecs()
        kind = MatrixKind(self._problem, domain, symmetric=True, linear=True, transient=False)
        self._solver = LinearSolver(kind, domain.cell_count, _DIRECT_LIMITS, [robust_multigrid])
        self._solver.set_matrix(self._matrix)

    def _half_conductances(self) -> np.ndarray:
        """Return about the conductance from the middle of each owned cell to each of its facets."""
        flow, domain = self._flow, self._domain
        found, n = np.empty(domain.cell_facets[domain.cells].shape), ufl.FacetNormal(domain.mesh)
        for part, fields in zip(flow.parts, flow.flow_fields(), strict=True):
            facets = domain.facets_of(part.cells)
            resistances = FormKernel(domain, ufl.dot(n, fields.resistivity * n) * domain.ds(2, facets)).rows()
            sizes = areas(domain, facets)
            widths = volumes(domain, part.cells).repeat(found.shape[1]) / sizes
            openness = 1 if part is flow.parts[0] else widths**2  # in a conduit, it is that of a slit
            found[part.cells] = (openness * sizes**2 / (resistances * widths)).reshape(-1, found.shape[1])
        return found

    def read(self, state: FlowState) -> WaterFlows:
        """Return the flows of a solution of the flow model. All ranks must call it."""
        ways, domain = self._ways, self._domain
        if self._solver is None:
            return ways.read(state)
        flows = ways.read(state, self._own_shares)
        for _ in range(_PASSES):
            self._right.array[:] = ways.cell_balances(flows)[0] - state.storage_rates
            self._solver.solve(self._right, self._potential, _ACCURACY, None)
            here = self._potential.array_r[:, None]
            outflows = self._conductances * np.nan_to_num(here - values_across_facets(domain, here))
            # Round-off must not make the two sides of a facet disagree.
            outflows = (outflows - np.nan_to_num(values_across_facets(domain, outflows))) / 2
            flows = replace(flows, facets=flows.facets - outflows)
        return flows

    def close(self) -> None:
        if self._solver:
            self._solver.close()
            for item in (self._matrix, self._right, self._potential):
                item.destroy()
            self._solver = None
