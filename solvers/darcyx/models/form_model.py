"""The base class of a user's own model that consists of nothing but a residual in UFL."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.case import formulas
from darcyx.case.physics import MODELS, Physics, Property
from darcyx.case.problem import Problem
from darcyx.case.values import Value
from darcyx.domain.domain import Domain
from darcyx.formats.errors import CaseError
from darcyx.models.components.context import Method
from darcyx.models.data import ModelData
from darcyx.models.discretisations.blocks import BlockModel
from darcyx.models.discretisations.continuous import ContinuousMedium
from darcyx.models.elements.local_flow import ContinuousElements
from darcyx.models.materials.media import PorousMedium
from darcyx.models.outputs import DomainPart


class FormModel(BlockModel):
    """A model for a continuous head h of degree 1 or 2: S ∂h/∂t + (the subclass's `residual`) = sources.

    This class adds the storage, boundaries, recharge, leakage and wells of the model `darcy`, and has its keys. Give
    the subclass a name for cases with `darcyx.register`.

    Attributes:
        keys: The keys that the subclass adds to [material].
        material: All keys of [material] as UFL expressions, in SI.
        dx: The measure over the cells, with a quadrature rule that suits the elements.
    """

    keys: ClassVar[dict[str, Property]] = {}
    linear = False
    symmetric = False
    is_conservative = False

    def residual(self, h: Expr, v: Expr) -> ufl.Form:
        """Return the weak form of the net outflow per volume. For Darcy's law it is ∫ K ∇h · ∇v.

        Args:
            h: The hydraulic head in metres, as a UFL expression.
            v: The test function.

        Returns:
            A form that is linear in v and is integrated with `self.dx`.
        """
        raise NotImplementedError

    def flux(self, h: Expr) -> Expr:
        """Return the Darcy flux. If a subclass defines this method, its results have the field `flux`.

        Args:
            h: The hydraulic head in metres, as a UFL expression.

        Returns:
            The flux in m/s, as a UFL vector.
        """
        raise NotImplementedError

    @classmethod
    def physics(cls) -> tuple[Physics, ...]:
        """Return the one set of keys in which a case can state this model."""
        in_head = MODELS["darcy"][0]
        fields = {"head": "m"} if cls.flux is FormModel.flux else in_head.fields
        return (replace(in_head.extended(**cls.keys), fields=fields, degrees=(1, 2)),)

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(ModelData(problem, domain, transient))
        if problem.manufactured or "force" in problem.sources:
            key = "manufactured" if problem.manufactured else "source.force"
            raise CaseError(
                f"the model {problem.model} is a residual of your own, and must hold such terms itself", key
            )
        k = problem.degree
        self.dx = domain.dx(2 * k + 2)
        self.read_exact_fields()
        self.place_components(Method(ContinuousElements(k)))
        (self._head,) = self.create_unknowns(fem.functionspace(domain.mesh, ("P", k)))
        self.evolving = np.ones(self.unknowns[0].owned, dtype=bool)

        fields = {"head": self._head + self.datum}
        if "flux" in problem.physics.fields:
            fields["flux"] = self.flux(fields["head"])
        self.parts = [DomainPart("fields", domain.mesh, domain.cells, fields, {"head": k, "flux": k})]
        self.norms = {"head": ("H1",)}
        self.porous_flux = fields.get("flux", -self.medium.conductivity * ufl.grad(self._head))

        self._balance = ContinuousMedium(self, self.connect({}), self.porous_flux)
        if transient:
            self._balance.add_storage(self.dx)
        self.fix_level(self._balance.storing_cells, self.unknowns[0], ufl.TestFunction(self.spaces[0]), self.dx)
        for well in problem.wells:
            if well.kind != "rate" or well.limit or any(probe.well == well.name for probe in problem.probes):
                domain.warn(
                    f"well {well.name} has the conductance that Darcy's law gives it, whatever the model's own residual"
                )

    @property
    def rock(self) -> PorousMedium:
        """Return `medium`, under the name by which models that were written for earlier releases know it."""
        return self.medium

    @property
    def is_bounded(self) -> bool:
        """Return False, because a user's residual need not obey a maximum principle."""
        return False

    def residuals(self) -> list[ufl.Form]:
        v = ufl.TestFunction(self.spaces[0])
        storing = self.medium.capacity * self.rate_of(self._head) * v * self.dx if self.transient else 0
        return [self.residual(self._head + self.datum, v) + storing + self._balance.exchanges(self._head, v)]

    @cached_property
    def _facet_inflows(self) -> Callable[[], np.ndarray]:
        return self.inflows_of(self.porous_flux, self.domain.cells)

    def facet_inflows(self) -> np.ndarray:
        return self._facet_inflows()

    def storage_rates(self) -> np.ndarray:
        return self._balance.storage_rates()

    def start_fields(self) -> None:
        self._balance.start("head", self.problem.initial.get("head", Value("initial.head", formulas.number(0))))
