"""The coefficients of the porous medium, for each set of material keys that a case may be written in."""

from collections.abc import Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.assembly.symbolic import TINY, norm
from darcyx.case.values import Value
from darcyx.domain.coefficients import Coefficients
from darcyx.models.algebra import inverse, mean

GRAVITY = 9.81  # in m/s²; it turns a hydraulic conductivity into a permeability
# The pore Reynolds number |q| √k / ν at which Forchheimer's term, with Ward's constant 0.55, takes a tenth of the
# gradient.
PORE_REYNOLDS_LIMIT = 0.2


class Materials(Mapping[str, Expr]):
    """The keys of [material] as UFL expressions.

    The mask `cells` says where they must have values, by default everywhere.
    """

    def __init__(self, values: Coefficients, cells: np.ndarray | None = None) -> None:
        self._values, self._cells = values, cells
        self.gas, self.constant = values.problem.gas, values.constant
        self._known: dict[str, Expr] = {}

    def given(self, name: str) -> list[Value]:
        """Return the values that the case gives for a key: that for the whole domain, and those for regions."""
        return [value for _, value in self._values.problem.materials[name]]

    def variable(self, start: float) -> fem.Function:
        """Return a property that the model keeps up to date with its state, in the same space as that."""
        function = fem.Function(self._values.domain.discontinuous(self._values.problem.degree))
        function.x.array[:] = start
        return function

    def __getitem__(self, name: str) -> Expr:
        if name not in self._known:
            self._known[name] = self._values.material(name, self._cells)
        return self._known[name]

    def __contains__(self, name: object) -> bool:
        return name in self._values.problem.materials

    def __iter__(self) -> Iterator[str]:
        return iter(self._values.problem.materials)

    def __len__(self) -> int:
        return len(self._values.problem.materials)


class PorousMedium:
    """The coefficients of Darcy's law and of storage, such that `resistivity` × flux = -∇potential."""

    def __init__(self, material: Materials) -> None:
        self.material = material

    @property
    def resistivity(self) -> Expr:
        """Return the inverse of the conductivity, as a scalar or a matrix."""
        raise NotImplementedError

    @property
    def conductivity(self) -> Expr:
        """Return the flux per unit gradient of the potential, as a scalar or a matrix."""
        return inverse(self.resistivity)

    @property
    def capacity(self) -> Expr:
        """Return the amount that a unit volume stores per unit of head, pressure or density."""
        return self.material["porosity"]

    def resistivity_along(self, q: Expr) -> Expr:
        """Return the resistivity in the direction of a flux."""
        return (ufl.dot(q, self.resistivity * q) + TINY * mean(self.resistivity)) / norm(q) ** 2

    def reynolds(self, q: Expr) -> Expr | None:
        """Return the pore Reynolds number |q| √k / ν, or None if the material keys do not define it."""
        return None


class HeadMedium(PorousMedium):
    """A medium that is described by its hydraulic conductivity and its specific storage."""

    @property
    def resistivity(self) -> Expr:
        return inverse(self.material["conductivity"])

    @property
    def conductivity(self) -> Expr:
        return self.material["conductivity"]

    @property
    def capacity(self) -> Expr:
        return self.material["storage"]

    def reynolds(self, q: Expr) -> Expr | None:
        return norm(q) * ufl.sqrt(mean(self.conductivity) / (GRAVITY * self.material["kinematic_viscosity"]))


class MassFluxMedium(PorousMedium):
    """A medium that is filled with a gas, whose flux is a mass flux and whose storage is by density."""

    @property
    def resistivity(self) -> Expr:
        return self.material["viscosity"] * inverse(self.material["permeability"])

    @property
    def mass_per_flux(self) -> Expr | None:
        """Return the mass flux per unit of the model's flux, or None if the case gives no density."""
        return ufl.as_ufl(1)

    @property
    def viscosity(self) -> Expr:
        return self.material["viscosity"]

    @property
    def inertia(self) -> Expr | None:
        """Return the factor that turns c_F/√k into the coefficient of |q| q in Forchheimer's law."""
        return self.mass_per_flux

    def reynolds(self, q: Expr) -> Expr | None:
        if self.mass_per_flux is None:
            return None
        root = ufl.sqrt(mean(self.material["permeability"]))
        return self.mass_per_flux * norm(q) * root / self.viscosity


class RealGasMedium(MassFluxMedium):
    """A medium that is filled with a real gas, whose inertial term takes the viscosity out of the pseudo-pressure
    again.
    """

    def __init__(self, material: Materials) -> None:
        super().__init__(material)
        assert material.gas is not None
        self._stiffness, self._viscosity = map(
            material.constant, (material.gas.stiffness, material.gas.usual_viscosity)
        )
        if "forchheimer_constant" in material:
            self._viscosity = material.variable(material.gas.usual_viscosity)

    @property
    def resistivity(self) -> Expr:
        return self._stiffness * inverse(self.material["permeability"])

    @property
    def viscosity(self) -> Expr:
        return self._viscosity

    @property
    def inertia(self) -> Expr:
        return self._stiffness / self._viscosity


class PressureMedium(MassFluxMedium):
    """A medium that is described by its permeability, porosity and compressibility, and holds a liquid."""

    @property
    def capacity(self) -> Expr:
        return self.material["porosity"] * self.material["compressibility"]

    @property
    def mass_per_flux(self) -> Expr | None:
        return self.material.get("density")


class DensityMedium(PorousMedium):
    """A medium that is described by a resistance and a bulk modulus, as in the pre-Darcy paper of Choi et
    al. (2024).
    """

    @property
    def resistivity(self) -> Expr:
        return self.material["resistance"] / self.material["bulk_modulus"]


class DragMedium(PorousMedium):
    """A medium that is described by a drag coefficient, as in the paper on unsteady flow of Qian et al. (2022)."""

    @property
    def resistivity(self) -> Expr:
        return self.material["drag"]


# The class of medium for each value of `Physics.form`.
MEDIA = {
    "head": HeadMedium,
    "pressure": PressureMedium,
    "gas": MassFluxMedium,
    "real gas": RealGasMedium,
    "density": DensityMedium,
    "drag": DragMedium,
}
