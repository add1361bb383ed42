"""The base of a user's own model that is nothing but a residual in UFL."""

from dataclasses import replace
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
from darcyx.models.base import Part
from darcyx.models.blocks import BlockModel
from darcyx.models.terms.continuous import ContinuousMedium


class FormModel(BlockModel):
    """S ∂h/∂t + (the subclass's `residual`) = sources, for a continuous head of degree 1 or 2.

    The storage, boundaries, recharge, leakage and wells of `darcy` are added here, and so are its keys. A subclass
    lists further `keys`, and finds all of them in `self.material`.
    """

    keys: ClassVar[dict[str, Property]] = {}
    linear = False
    symmetric = False

    def residual(self, h: Expr, v: Expr) -> ufl.Form:
        """What flows out, tested with v and integrated with `self.dx`: for Darcy's law, ∫ K ∇h · ∇v."""
        raise NotImplementedError

    def flux(self, h: Expr) -> Expr:
        """With it, the results have the field `flux`."""
        raise NotImplementedError

    @classmethod
    def physics(cls) -> tuple[Physics, ...]:
        in_head = MODELS["darcy"][0]
        fields = {"head": "m"} if cls.flux is FormModel.flux else in_head.fields
        return (replace(in_head.extended(**cls.keys), fields=fields, degrees=(1, 2)),)

    def __init__(self, problem: Problem, domain: Domain, transient: bool) -> None:
        super().__init__(problem, domain, transient)
        if problem.manufactured or "force" in problem.sources:
            key = "manufactured" if problem.manufactured else "source.force"
            raise CaseError(
                f"the model {problem.model} is a residual of your own, and must hold such terms itself", key
            )
        k = problem.degree
        self.dx = domain.dx(2 * k + 2)
        self.choose_datum()
        self.read_exact()
        (self._head,) = self.create_unknowns(fem.functionspace(domain.mesh, ("P", k)))
        self.evolving = np.ones(self.unknowns[0].owned, dtype=bool)
        fields = {"head": self._head + self.datum}
        if "flux" in problem.physics.fields:
            fields["flux"] = self.flux(fields["head"])
        self.parts = [Part("fields", domain.mesh, domain.cells, fields, {"head": k, "flux": k})]
        self.norms = {"head": ("H1",)}
        self.porous_flux = fields.get("flux", -self.rock.conductivity * ufl.grad(self._head))

        self._medium = medium = ContinuousMedium(self)
        for boundary, facets in self.boundaries:
            if boundary.value is not None:
                medium.boundary(boundary, facets)
        medium.hold(self.porous_flux)
        medium.sources()
        self.cautions += [
            f"well {well.name} has the conductance that Darcy's law gives it, whatever the model's own residual"
            for well in problem.wells
            if well.kind != "rate" or well.limit or any(probe.well == well.name for probe in problem.probes)
        ]
        if transient:
            medium.storage(self.dx)
        self.anchor(medium.anchored, self.unknowns[0], ufl.TestFunction(self.spaces[0]), self.dx)

    @property
    def is_bounded(self) -> bool:
        """Nothing is known of the residual."""
        return False

    def residuals(self) -> list[ufl.Form]:
        v = ufl.TestFunction(self.spaces[0])
        storing = self.rock.capacity * self.rate_of(self._head) * v * self.dx if self.transient else 0
        return [self.residual(self._head + self.datum, v) + storing + self._medium.exchanges(self._head, v)]

    def start(self) -> None:
        self._medium.start("head", self.problem.initial.get("head", Value("initial.head", formulas.number(0))))
