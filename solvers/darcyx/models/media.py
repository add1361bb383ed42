"""The coefficients of the flow equations, from each set of material keys."""

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.formats.errors import CaseError
from darcyx.models import laws
from darcyx.models.base import Model

GRAVITY = 9.81  # m/s², to turn a conductivity into a permeability
# Of |q| √k / ν. Here Forchheimer's term, with Ward's constant 0.55, takes a tenth of the gradient.
PORE_REYNOLDS_LIMIT = 0.2


def inverse(tensor: Expr) -> Expr:
    return ufl.inv(tensor) if tensor.ufl_shape else 1 / tensor


def mean(tensor: Expr) -> Expr:
    return ufl.tr(tensor) / tensor.ufl_shape[0] if tensor.ufl_shape else tensor


def as_matrix(tensor: Expr, dimension: int) -> Expr:
    return tensor if tensor.ufl_shape else tensor * ufl.Identity(dimension)


class Medium:
    """`resistivity` × law(flux) = -∇potential. `cells` marks where the medium is; by default everywhere."""

    def __init__(self, model: Model, cells: np.ndarray | None = None) -> None:
        self._model, self._cells = model, cells
        self._known: dict[str, Expr] = {}
        self._form = model.problem.physics.form
        if self._form == "head":
            self.resistivity = inverse(self["conductivity"])
        elif self._form == "density":
            self.resistivity = self["resistance"] / self["bulk_modulus"]
        elif self._form == "drag":
            self.resistivity = self["drag"]
        else:
            self.resistivity = self["viscosity"] * inverse(self["permeability"])

    def __contains__(self, name: str) -> bool:
        return name in self._model.problem.materials

    def __getitem__(self, name: str) -> Expr:
        if name not in self._known:
            self._known[name] = self._model.values.material(name, self._cells)
        return self._known[name]

    @property
    def capacity(self) -> Expr:
        """Amount stored per volume and per unit of head, pressure or density."""
        if self._form == "head":
            return self["storage"]
        return self["porosity"] * self["compressibility"] if self._form == "pressure" else self["porosity"]

    def along(self, q: Expr) -> Expr:
        """The resistivity in the direction of a flux."""
        return (ufl.dot(q, self.resistivity * q) + laws.TINY * mean(self.resistivity)) / laws.norm(q) ** 2

    def reynolds(self, flux: Expr) -> Expr | None:
        """The pore Reynolds number |q| √k / ν, where the keys define it."""
        if self._model.problem.model == "pre-darcy":  # its conductivity is no permeability
            return None
        if self._form == "head":
            return laws.norm(flux) * ufl.sqrt(mean(self["conductivity"]) / (GRAVITY * self["kinematic_viscosity"]))
        if self._form == "gas" or (self._form == "pressure" and "density" in self):
            density = self["density"] if self._form == "pressure" else 1
            return density * laws.norm(flux) * ufl.sqrt(mean(self["permeability"])) / self["viscosity"]
        return None

    def _quadratic(self, q: Expr) -> Expr | None:
        """b in the loss b|q|q. In an anisotropic medium it takes the permeability along the flow."""
        if "quadratic_resistance" in self:
            return self["quadratic_resistance"]
        if "forchheimer_constant" not in self:
            return None
        constant = self["forchheimer_constant"] * (self["density"] if self._form == "pressure" else 1)
        k = self["permeability"]
        if k.ufl_shape:
            return constant * ufl.sqrt(ufl.dot(q, ufl.inv(k) * q) + laws.TINY) / laws.norm(q)
        return constant / ufl.sqrt(k)

    def law(self, q: Expr, floor: Expr) -> laws.Law:
        problem = self._model.problem
        if problem.law:
            return _users_law(problem.law, q, floor)
        if problem.model == "pre-darcy":
            return laws.izbash(self["exponent"], 1 if self._form == "density" else self["reference_flux"], floor)
        b = self._quadratic(q)
        if b is None:
            return laws.darcy()
        isotropic = not self.resistivity.ufl_shape
        kappa = b / self.resistivity if isotropic else 0
        if problem.model == "mixed-regime":
            law = laws.mixed_regime(self["exponent"], self["transition_flux"], kappa, floor)
        else:
            law = laws.forchheimer(kappa) if isotropic else laws.Law()
        return (
            law
            if isotropic
            else laws.Law(law.curve, law.inverse, None, lambda q: self._quadratic(q) * laws.norm(q) * q)
        )

    def regime(self, q: Expr) -> Expr:
        return laws.regime(q, self["transition_flux"], self._quadratic(q) / self.along(q))


def _users_law(function: object, q: Expr, floor: Expr) -> laws.Law:
    assert callable(function)

    def curve(q: Expr) -> Expr:
        return function(q, laws.speed(q, floor))

    try:
        if ufl.as_ufl(curve(q)).ufl_shape != q.ufl_shape:
            raise TypeError("it returned no vector")
    except Exception as error:
        raise CaseError(f"must be a function law(q, speed) that returns a UFL vector: {error}", "law") from error
    return laws.Law(curve)
