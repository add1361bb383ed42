"""Boundary values that a continuous function takes at its nodes, and the flows that belong to them."""

from collections.abc import Callable

import dolfinx
import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.cells import summed
from darcyx.assembly.integrals import Functional, Load, NodalValues
from darcyx.assembly.kernels import FormKernel
from darcyx.case.problem import Boundary
from darcyx.domain.inlets import developed_profile
from darcyx.models.blocks import BlockModel
from darcyx.models.protocol import Fixed
from darcyx.models.terms.algebra import TINY


class HeldHeads:
    """Given heads. Their flows come from the residual, so that the budget closes."""

    def __init__(self, model: BlockModel, space: fem.FunctionSpace) -> None:
        self._model, self._space = model, space
        self._boundaries: list[tuple[str, np.ndarray, np.ndarray, NodalValues]] = []

    def add(self, name: str, facets: np.ndarray, head: Expr) -> None:
        nodes = self._model.domain.on_facets(self._space, facets)
        self._boundaries.append((name, facets, nodes, NodalValues(self._model.domain, head, self._space, nodes)))

    def fix(self, inward_flux: Expr) -> Fixed:
        model, domain = self._model, self._model.domain
        index, size = model.spaces.index(self._space), domain.local_size(self._space)
        sharing = sum((nodes.astype(int) for _, _, nodes, _ in self._boundaries), np.zeros(size, dtype=int))
        owned = model.unknowns[index].owned
        for name, _, nodes, _ in self._boundaries:
            mine = np.flatnonzero(nodes[:owned])
            model.flows[name].append(lambda mine=mine: model.reactions[index][mine] / sharing[mine])  # type: ignore[misc]
        if domain.any(sharing > 1):
            self._divide_corners(inward_flux, sharing)

        def write(array: np.ndarray) -> None:
            for *_, values in self._boundaries:
                values.write(array)

        return Fixed(sharing > 0, write)

    def _divide_corners(self, inward_flux: Expr, sharing: np.ndarray) -> None:
        """Where boundaries meet, each gets its own flux through the node, and only the remainder is shared evenly."""
        model, domain = self._model, self._model.domain
        facets = np.vstack([facets for _, facets, _, _ in self._boundaries])
        owners = np.repeat(np.arange(len(self._boundaries)), [len(item[1]) for item in self._boundaries])
        near = (sharing[domain.facet_dofs(self._space, facets)] > 1).any(axis=1)
        form = ufl.dot(inward_flux, model.n) * ufl.TestFunction(self._space) * domain.ds(4, facets[near])
        kernel, dofs = FormKernel(domain, form), domain.cell_dofs(self._space)[facets[near, 0]]
        for number, (name, _, nodes, _) in enumerate(self._boundaries):
            weights = ((owners[near, None] == number) - nodes[dofs] / np.maximum(sharing[dofs], 1)) * (
                sharing[dofs] > 1
            )
            model.flows[name].append(lambda weights=weights: (weights * kernel.rows()).sum(axis=1))  # type: ignore[misc]


class HeldVelocities:
    """Walls, given velocities, and inlets with a given rate."""

    def __init__(self, model: BlockModel, space: fem.FunctionSpace, interface: np.ndarray) -> None:
        self._model, self._space, self._interface = model, space, interface
        self._inlets: list[tuple[Boundary, np.ndarray, Load]] = []
        self._writers: list[Callable[[np.ndarray], None]] = []

    def add(self, boundary: Boundary, facets: np.ndarray, gauge: Load) -> None:
        self._inlets.append((boundary, facets, gauge))

    def fix(self, walls: np.ndarray) -> Fixed:
        domain, space = self._model.domain, self._space
        self._held = domain.on_facets(space, np.vstack([walls, *(facets for _, facets, _ in self._inlets)]))
        for boundary, facets, _ in self._inlets:
            others = [other for _, other, _ in self._inlets if other is not facets]
            self._writers.append(self._writer(boundary, facets, np.vstack([walls, self._interface, *others])))
        # A velocity may run along a wall that it meets, but not through it.
        normals = dolfinx.la.vector(space.dofmap.index_map, domain.dimension)
        Load(domain, ufl.dot(ufl.TestFunction(space), self._model.n) * domain.ds(4, walls)).add_to(normals.array)
        by_node = summed(normals).reshape(-1, domain.dimension)
        sizes = np.linalg.norm(by_node, axis=1)
        self._at_walls = np.flatnonzero(sizes > 1e-10 * sizes.max(initial=0))
        self._normals = by_node[self._at_walls] / sizes[self._at_walls, None]
        return Fixed(self._held, self._write)

    def _writer(self, boundary: Boundary, facets: np.ndarray, rim: np.ndarray) -> Callable[[np.ndarray], None]:
        model, domain, space = self._model, self._model.domain, self._space
        value, nodes = boundary.value, domain.on_facets(space, facets)
        assert value is not None
        if value.content is None or boundary.kind == "velocity":
            velocity = model.exact["velocity"] if value.content is None else model.values.vector(value, facets)
            return NodalValues(domain, velocity, space, nodes).write
        profile = developed_profile(domain, space, facets, domain.on_facets(space, rim), f"boundary.{boundary.name}")
        inflow, inside = model.given_inflow(boundary, facets, None), np.flatnonzero(profile)
        rate = Functional(domain, inflow * domain.ds(6, facets))
        shaped = None
        if value.variables - {"t"}:  # the flux has a shape of its own, and the profile gives only its direction
            shaped = NodalValues(domain, ufl.as_vector([inflow] * domain.dimension), space, nodes)
            by_node = profile.reshape(-1, domain.dimension)
            by_node /= np.maximum(np.linalg.norm(by_node, axis=1, keepdims=True), TINY)

        def write(array: np.ndarray) -> None:
            if shaped:
                speeds = np.zeros_like(array)
                shaped.write(speeds)
                array[inside] = speeds[inside] * profile[inside]
            else:
                array[inside] = rate.total() * profile[inside]

        return write

    def _write(self, array: np.ndarray) -> None:
        array[self._held] = 0
        for write in self._writers:
            write(array)
        by_node = array.reshape(-1, self._model.domain.dimension)
        by_node[self._at_walls] -= self._normals * (by_node[self._at_walls] * self._normals).sum(axis=1, keepdims=True)

    def inflows(self) -> np.ndarray:
        """The flow through each of this rank's facets of the inlets."""
        array = np.zeros(self._held.size)
        self._write(array)
        return np.concatenate([[], *(gauge.of(array) for _, _, gauge in self._inlets)])
