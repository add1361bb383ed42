"""The given velocities on the boundary of a resolved conduit: no slip at its walls, and the inflow at its inlets."""

from collections.abc import Callable, Sequence

import dolfinx
import numpy as np
import ufl
from dolfinx import fem

from darcyx.assembly.cells import summed_over_ranks
from darcyx.assembly.integrals import Functional, Load, NodalValues
from darcyx.assembly.symbolic import TINY
from darcyx.domain.domain import Domain
from darcyx.domain.inlets import developed_profile
from darcyx.models.components.terms import GivenInflow
from darcyx.models.protocol.blocks import DirichletValues


class GivenVelocities:
    """The Dirichlet values of a conduit's velocity in `space`. Each inlet comes with the form that gives its inflow."""

    def __init__(
        self,
        domain: Domain,
        space: fem.FunctionSpace,
        walls: np.ndarray,
        interface: np.ndarray,
        inlets: Sequence[tuple[GivenInflow, Load]],
    ) -> None:
        self._domain, self._space, self._gauges = domain, space, [gauge for _, gauge in inlets]
        terms, places = [term for term, _ in inlets], [gauge.places for gauge in self._gauges]
        self.values = DirichletValues(domain.on_facets(space, np.vstack([walls, *places])), self._write_velocities)
        self._writers = [
            self._inlet_writer(term, np.vstack([walls, interface, *places[:number], *places[number + 1 :]]))
            for number, term in enumerate(terms)
        ]
        # A given velocity may run along a wall that it meets, but not through it.
        normals = dolfinx.la.vector(space.dofmap.index_map, domain.dimension)
        through_walls = ufl.dot(ufl.TestFunction(space), ufl.FacetNormal(domain.mesh)) * domain.ds(4, walls)
        Load(domain, through_walls).add_to(normals.array)
        by_node = summed_over_ranks(normals).reshape(-1, domain.dimension)
        sizes = np.linalg.norm(by_node, axis=1)
        self._at_walls = np.flatnonzero(sizes > 1e-10 * sizes.max(initial=0))
        self._normals = by_node[self._at_walls] / sizes[self._at_walls, None]

    def _inlet_writer(self, inlet: GivenInflow, surrounding: np.ndarray) -> Callable[[np.ndarray], None]:
        """Return a function that writes one inlet's velocity. A rate gets the profile of fully developed flow."""
        domain, space, facets = self._domain, self._space, inlet.where
        assert facets is not None
        nodes = domain.on_facets(space, facets)
        if inlet.velocity is not None:
            return NodalValues(domain, inlet.velocity, space, nodes).write
        profile = developed_profile(domain, space, facets, domain.on_facets(space, surrounding), inlet.key)
        inside, rate, shaped = np.flatnonzero(profile), Functional(domain, inlet.rate * domain.ds(6, facets)), None
        if inlet.varies_in_space:  # the flux has a shape of its own, and the profile gives only its direction
            shaped = NodalValues(domain, ufl.as_vector([inlet.rate] * domain.dimension), space, nodes)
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

    def _write_velocities(self, array: np.ndarray) -> None:
        array[self.values.entries] = 0
        for write in self._writers:
            write(array)
        by_node = array.reshape(-1, self._domain.dimension)
        by_node[self._at_walls] -= self._normals * (by_node[self._at_walls] * self._normals).sum(axis=1, keepdims=True)

    def inflows(self) -> np.ndarray:
        """Return the given flow through each of this rank's facets of the inlets."""
        array = np.zeros(self.values.entries.size)
        self._write_velocities(array)
        return np.concatenate([[], *(gauge.of(array) for gauge in self._gauges)])
