"""Constant-head boundaries for a continuous head, whose flows are found from the residual so that the budget closes."""

from collections.abc import Callable, Sequence
from functools import partial

import dolfinx
import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.integrals import NodalValues
from darcyx.assembly.kernels import FormKernel
from darcyx.models.components.terms import GivenPotential
from darcyx.models.discretisations.blocks import BlockModel
from darcyx.models.flow_state import Flow
from darcyx.models.protocol.blocks import DirichletValues


def constant_head_values(model: BlockModel, terms: Sequence[GivenPotential], flux: Expr) -> DirichletValues:
    """Return the given values of a model's last unknown, and record the flow through each boundary in its budget."""
    domain, space = model.domain, model.spaces[-1]
    nodes = [domain.on_facets(space, term.facets) for term in terms]
    values = [NodalValues(domain, term.potential, space, own) for term, own in zip(terms, nodes, strict=True)]
    sharing = sum((own.astype(int) for own in nodes), np.zeros(domain.local_size(space), dtype=int))
    for term in terms:
        model.ledger.add(Flow(term.name, term.facets, _reactions_by_facet(model, term.facets, sharing)))
    if domain.any(sharing > 1):
        _divide_corners(model, terms, nodes, sharing, flux)

    def write(array: np.ndarray) -> None:
        for item in values:
            item.write(array)

    return DirichletValues(sharing > 0, write)


def _reactions_by_facet(model: BlockModel, facets: np.ndarray, sharing: np.ndarray) -> Callable[[], np.ndarray]:
    """Return a function that shares out the inflow at each node evenly: among its boundaries, and then their facets."""
    space, dofs = model.spaces[-1], model.domain.facet_dofs(model.spaces[-1], facets)
    at_nodes = dolfinx.la.vector(space.dofmap.index_map)
    np.add.at(at_nodes.array, dofs, 1)
    shares = 1 / (summed_over_ranks(at_nodes) * sharing)[dofs]

    def inflows() -> np.ndarray:
        at_nodes.array[: model.reactions[-1].size] = model.reactions[-1]
        at_nodes.scatter_forward()
        return np.asarray((at_nodes.array[dofs] * shares).sum(axis=1))

    return inflows


def _divide_corners(
    model: BlockModel, terms: Sequence[GivenPotential], nodes: list[np.ndarray], sharing: np.ndarray, flux: Expr
) -> None:
    """Correct the flows where boundaries meet: each gets its own flux at the node, and only the rest is shared."""
    domain, space = model.domain, model.spaces[-1]
    facets = np.vstack([term.facets for term in terms])
    owners = np.repeat(np.arange(len(terms)), [len(term.facets) for term in terms])
    is_near = (sharing[domain.facet_dofs(space, facets)] > 1).any(axis=1)
    kernel = FormKernel(domain, -ufl.dot(flux, model.n) * ufl.TestFunction(space) * domain.ds(4, facets[is_near]))
    dofs = domain.cell_dofs(space)[facets[is_near, 0]]

    def correction(weights: np.ndarray) -> np.ndarray:
        return np.asarray((weights * kernel.rows()).sum(axis=1))

    for number, (term, own) in enumerate(zip(terms, nodes, strict=True)):
        weights = ((owners[is_near, None] == number) - own[dofs] / np.maximum(sharing[dofs], 1)) * (sharing[dofs] > 1)
        model.ledger.add(Flow(term.name, facets[is_near], partial(correction, weights)))
