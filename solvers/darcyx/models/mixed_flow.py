"""The base class of the flow laws that the Raviart-Thomas method solves, including users' own laws."""

from typing import ClassVar

from ufl.core.expr import Expr

from darcyx.assembly.symbolic import norm
from darcyx.case.physics import MODELS, Physics, Property
from darcyx.models.data import ModelData
from darcyx.models.materials.media import PorousMedium
from darcyx.models.protocol.nonlinearity import Speed


class MixedFlow(ModelData):
    """A flow law, K⁻¹ law(q) = -∇h, which gets the elements, wells, rivers and solver of the Raviart-Thomas models.

    A subclass defines `law`, and may define `inverse_law`. Both find the keys of [material] as UFL expressions, in SI,
    in the mapping `self.material`. Give the subclass a name for cases with `darcyx.register`.

    Attributes:
        keys: The keys that the subclass adds to those of the model `darcy` in [material].
        has_threshold: Whether the law needs a finite gradient to drive the least flow.
    """

    keys: ClassVar[dict[str, Property]] = {}
    has_threshold = False
    skin_follows_law = False  # if not, a well's skin is a Darcy resistance, which needs a true conductivity

    def law(self, q: Expr, speed: Expr) -> Expr:
        """Return the flux that Darcy's law would give for the gradient which drives the flux q under this law.

        Args:
            q: The Darcy flux, as a UFL vector in m/s.
            speed: The length of q in m/s. It is never quite zero, so negative powers of it are safe.

        Returns:
            A UFL vector in m/s, which must grow with q.
        """
        raise NotImplementedError

    def inverse_law(self, w: Expr, size: Expr) -> Expr:
        """Return the flux q for which law(q) = w. The solver can do without this method, in a few more iterations.

        Args:
            w: The flux that Darcy's law gives for the gradient, as a UFL vector in m/s.
            size: The length of w in m/s, which is never quite zero.

        Returns:
            The flux as a UFL vector in m/s.
        """
        raise NotImplementedError

    @classmethod
    def physics(cls) -> tuple[Physics, ...]:
        """Return the sets of keys in which a case can state a model of the user's own."""
        return tuple(physics.extended(**cls.keys) for physics in MODELS["darcy"])

    @property
    def rock(self) -> PorousMedium:
        """Return `medium`, under the name by which laws that were written for earlier releases know it."""
        return self.medium

    @property
    def is_isotropic(self) -> bool:
        """Return whether the conductivity is a scalar, and not a tensor."""
        return not self.medium.resistivity.ufl_shape

    @property
    def is_darcian(self) -> bool:
        """Return whether the law is Darcy's, in which case `law` is never called."""
        return False

    @property
    def has_inverse(self) -> bool:
        """Return whether the subclass defines `inverse_law`."""
        return type(self).inverse_law is not MixedFlow.inverse_law

    @property
    def inverse_is_exact(self) -> bool:
        """Return whether `inverse_law` is the exact inverse of `law`, and not only a guess for the solver."""
        return self.has_inverse

    def has_symmetric_law(self) -> bool:
        """Return whether the derivative of the gradient by the flux is a symmetric matrix."""
        return self.is_darcian or self.is_isotropic

    def darcy_flux(self, q: Expr, speed: Speed) -> Expr:
        """Return law(q), with the length of q taken by the function `speed`."""
        return q if self.is_darcian else self.law(q, speed(q))

    def gradient(self, q: Expr, speed: Speed = norm) -> Expr:
        """Return minus the gradient of the potential that drives the flux q."""
        return self.medium.resistivity * self.darcy_flux(q, speed)

    def reynolds(self, flux: Expr) -> Expr | None:
        """Return the pore Reynolds number of a flux, or None if the material keys do not define one."""
        return self.medium.reynolds(flux)

    @property
    def norm_exponent(self) -> Expr | None:
        """Return α if the error of the flux is also measured in the norm L^s with s = 2 - α, and None otherwise."""
        return None

    def derived_fields(self, flux: Expr) -> dict[str, Expr]:
        """Return the further output fields that the law derives from the flux, each with one value in a cell."""
        return {}
