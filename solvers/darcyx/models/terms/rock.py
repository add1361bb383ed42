"""The porous medium's coefficients, from each set of material keys that a case may be written in."""

from collections.abc import Iterator, Mapping

import numpy as np
import ufl
from dolfinx import fem
from ufl.core.expr import Expr

from darcyx.domain.coefficients import Coefficients
from darcyx.models.terms.algebra import TINY, inverse, mean, norm

GRAVITY = 9.81  # m/s², to turn a conductivity into a permeability
# Of |q| √k / ν. Here Forchheimer's term, with Ward's constant 0.55, takes a tenth of the gradient.
PORE_REYNOLDS_LIMIT = 0.2


class Materials(Mapping[str, Expr]):
    """The keys of [material] as UFL. `cells` marks where they must have values; by default everywhere."""

    def __init__(self, values: Coefficients, cells: np.ndarray | None = None) -> None:
        self._values, self._cells = values, cells
        self.gas, self.constant = values.problem.gas, values.constant
        self._known: dict[str, Expr] = {}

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


class Rock:
    """Under Darcy's law, `resistivity` × flux = -∇potential."""

    def __init__(self, material: Materials) -> None:
        self.material = material

    @property
    def resistivity(self) -> Expr:
        raise NotImplementedError

    @property
    def conductivity(self) -> Expr:
        return inverse(self.resistivity)

    @property
    def capacity(self) -> Expr:
        """What a volume stores for each unit of head, pressure or density."""
        return self.material["porosity"]

    def along(self, q: Expr) -> Expr:
        """The resistivity in the direction of a flux."""
        return (ufl.dot(q, self.resistivity * q) + TINY * mean(self.resistivity)) / norm(q) ** 2

    def reynolds(self, q: Expr) -> Expr | None:
        """The pore Reynolds number |q| √k / ν, where the keys define it."""
        return None


class InHead(Rock):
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


class InMassFlux(Rock):
    """A gas's: its flux is of mass, and it stores density."""

    @property
    def resistivity(self) -> Expr:
        return self.material["viscosity"] * inverse(self.material["permeability"])

    @property
    def mass_per_flux(self) -> Expr | None:
        return ufl.as_ufl(1)

    @property
    def viscosity(self) -> Expr:
        return self.material["viscosity"]

    @property
    def inertia(self) -> Expr | None:
        """Times c_F/√k, the coefficient of |q| q."""
        return self.mass_per_flux

    def reynolds(self, q: Expr) -> Expr | None:
        if self.mass_per_flux is None:
            return None
        root = ufl.sqrt(mean(self.material["permeability"]))
        return self.mass_per_flux * norm(q) * root / self.viscosity


class InRealGas(InMassFlux):
    """Rock filled with a real gas, whose inertial term takes the viscosity out of the pseudo-pressure again."""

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


class InPressure(InMassFlux):
    @property
    def capacity(self) -> Expr:
        return self.material["porosity"] * self.material["compressibility"]

    @property
    def mass_per_flux(self) -> Expr | None:
        return self.material.get("density")


class InDensity(Rock):
    """As the pre-Darcy paper has it."""

    @property
    def resistivity(self) -> Expr:
        return self.material["resistance"] / self.material["bulk_modulus"]


class InDrag(Rock):
    """As the paper on unsteady flow has it."""

    @property
    def resistivity(self) -> Expr:
        return self.material["drag"]


# By `Physics.form`.
ROCKS = {
    "head": InHead,
    "pressure": InPressure,
    "gas": InMassFlux,
    "real gas": InRealGas,
    "density": InDensity,
    "drag": InDrag,
}
