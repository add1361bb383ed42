"""Base classes for models whose unknowns are ordinary DOLFINx functions, one in each of their spaces."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.forms import derivatives, with_numbered_measures
from darcyx.assembly.integrals import values_at_centres
from darcyx.assembly.kernels import FormKernel
from darcyx.models.algebra import as_matrix
from darcyx.models.discretisations.model import Model, unknown_of
from darcyx.models.outputs import Forms
from darcyx.models.protocol.blocks import DirichletValues


class BlockModel(Model):
    """A model that gives a residual form for each unknown, which is all that the general solver needs."""

    first_balance = 0
    spaces: list[fem.FunctionSpace]
    functions: list[fem.Function]
    fixed: dict[int, DirichletValues]
    reactions: list[np.ndarray]

    def create_unknowns(self, *spaces: fem.FunctionSpace) -> list[fem.Function]:
        """Create one unknown in each of these spaces, and return their functions."""
        self.spaces, self.fixed = list(spaces), {}
        self.functions = [fem.Function(space) for space in spaces]
        self.unknowns = [unknown_of(self.domain, function) for function in self.functions]
        self.reactions = [np.zeros(unknown.owned) for unknown in self.unknowns]
        return self.functions

    def set_reactions(self, index: int, residual: np.ndarray) -> None:
        self.reactions[index][:] = residual

    def inflows_of(self, flux: Expr, cells: np.ndarray) -> Callable[[], np.ndarray]:
        """Return a function for the inflow of a flux through each facet of some cells, as each cell has that flux."""
        domain = self.domain
        kernel = FormKernel(domain, -ufl.dot(flux, self.n) * domain.ds(4, domain.facets_of(cells)))
        return lambda: kernel.rows().reshape(cells.size, domain.cell_facets.shape[1])

    @abstractmethod
    def residuals(self) -> list[ufl.Form]:
        """Return the residual form of each unknown, without its loads."""

    def forms(self) -> Forms:
        residuals = [
            with_numbered_measures(residual - sum(load.form for load in unknown.loads) - self.wall_loads(space))
            for residual, unknown, space in zip(self.residuals(), self.unknowns, self.spaces, strict=True)
        ]
        jacobian, datum = derivatives(residuals, self.functions), float(self.datum.value)
        if len(residuals) == 1:
            return Forms(residuals[0], jacobian[0][0], self.functions, datum)
        return Forms(residuals, jacobian, self.functions, datum, self.domain.entity_maps)


class LinearModel(BlockModel):
    """A linear model, given by the bilinear forms `steady` and `storing` in a `ufl.MixedFunctionSpace`."""

    first_balance = 1
    steady: ufl.Form
    storing: ufl.Form | None = None

    def resistivities(self) -> np.ndarray:
        domain = self.domain
        return values_at_centres(domain, as_matrix(self.medium.resistivity, domain.dimension), domain.cells)

    def residuals(self) -> list[ufl.Form]:
        trials = ufl.TrialFunctions(ufl.MixedFunctionSpace(*self.spaces))
        whole = ufl.replace(self.steady, dict(zip(trials, self.functions, strict=True)))
        if self.storing:
            stored = [argument for argument in self.storing.arguments() if argument.number() == 1]
            whole += ufl.replace(self.storing, {trial: self.rate_of(self.functions[trial.part()]) for trial in stored})
        blocks = [ufl.extract_blocks(whole, index) for index in range(len(self.spaces))]
        return [
            ufl.replace(block, {block.arguments()[0]: ufl.TestFunction(space)})
            for block, space in zip(blocks, self.spaces, strict=True)
        ]
