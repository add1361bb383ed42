"""The relations between the pressure, the density and the pseudo-pressure of a gas, both in UFL and for arrays.

Each relation is an odd function, since the computed density dips below zero ahead of a front.
"""

from typing import Any

import numpy as np
import ufl
from ufl.core.expr import Expr

from darcyx.assembly.forms import Constant
from darcyx.case.gases import GasTable, piece_coefficients
from darcyx.domain.domain import Domain
from darcyx.models.algebra import signed_power

GAS_QUANTITIES = ("pressure", "density", "pseudo_pressure")
_NEWTON_STEPS = 5  # from a start that is at most 62 % too high, this many steps reach a relative error of 1e-11

type Amount = Any  # a UFL expression or a NumPy array


def _constant_like(value: Amount, constant: Constant) -> Amount:
    """Return a constant as UFL if the value is an expression, and as a number if it is an array."""
    return constant if isinstance(value, Expr) else constant.value


def _signed_power(x: Amount, exponent: Amount) -> Amount:
    return signed_power(x, exponent) if isinstance(x, Expr) else np.sign(x) * np.abs(x) ** exponent


def _sign(x: Amount) -> Amount:
    return ufl.conditional(x < 0, -1.0, 1.0) if isinstance(x, Expr) else np.where(x < 0, -1.0, 1.0)


def _larger(a: Amount, b: Amount) -> Amount:
    return ufl.max_value(a, b) if isinstance(a, Expr) else np.maximum(a, b)


class Gas:
    """A `Fluid` whose potential is the pseudo-pressure. A subclass defines `convert`."""

    weight, is_gas = 0.0, True

    def __init__(self, domain: Domain, usual_density: float) -> None:
        self.buoyancy, self.usual_density = ufl.zero(domain.dimension), usual_density

    def convert(self, value: Amount, source: str, target: str) -> Amount:
        """Return the quantity `target` for a value of the quantity `source`. Each is one of `GAS_QUANTITIES`."""
        raise NotImplementedError

    def potential(self, name: str, value: Expr) -> Expr:
        return self.convert(value, name, "pseudo_pressure")

    def fields(self, potential: Expr) -> dict[str, Expr]:
        return {name: self.convert(potential, "pseudo_pressure", name) for name in GAS_QUANTITIES}

    def potential_at(self, name: str, values: np.ndarray, height: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.potential(name, values))

    def fields_at(self, potentials: np.ndarray, height: np.ndarray | float) -> dict[str, np.ndarray]:
        return self.fields(potentials)

    def level(self, name: str, values: np.ndarray, heights: np.ndarray | float) -> np.ndarray:
        return np.asarray(self.convert(values, name, "pressure"))


class IsentropicFluid(Gas):
    """A gas with p = c ρ^γ and u = ∫ ρ dp, so that each quantity is its reference value times a power of the relative
    density.
    """

    def __init__(self, domain: Domain, gamma: Constant, pressure: Constant, density: Constant) -> None:
        super().__init__(domain, float(density.value))
        self._state = (gamma, pressure, density)

    def convert(self, value: Amount, source: str, target: str) -> Amount:
        if source == target:
            return value
        gamma, pressure, density = (_constant_like(value, constant) for constant in self._state)
        powers = {
            "pressure": (pressure, gamma),
            "density": (density, 1),
            "pseudo_pressure": (gamma / (gamma + 1) * pressure * density, gamma + 1),
        }
        (unit, power), (new_unit, new_power) = powers[source], powers[target]
        return new_unit * _signed_power(value / unit, new_power / power)


class IsentropicWithSlip(IsentropicFluid):
    """An isentropic gas with Klinkenberg's permeability k (1 + b/p), which adds γ b ρ to the pseudo-pressure."""

    def __init__(self, domain: Domain, gamma: Constant, pressure: Constant, density: Constant, b: Constant) -> None:
        super().__init__(domain, gamma, pressure, density)
        self._b = b

    def convert(self, value: Amount, source: str, target: str) -> Amount:
        plain = super().convert
        if source == target or "pseudo_pressure" not in (source, target):
            return plain(value, source, target)
        slip = _constant_like(value, self._state[0]) * _constant_like(value, self._b)
        if target == "pseudo_pressure":
            return plain(value, source, target) + slip * plain(value, source, "density")
        # Either term alone would need a larger density, and from above Newton's method cannot fail.
        size = abs(value)
        density = -_larger(-plain(size, source, "density"), -size / (slip + 1e-100))
        for _ in range(_NEWTON_STEPS):
            pressure = plain(density, "density", "pressure")
            slope = _constant_like(value, self._state[0]) * pressure + slip + 1e-100
            density = density - (plain(density, "density", source) + slip * density - size) / slope
        return plain(_sign(value) * density, "density", target)


class TabulatedGas(Gas):
    """A gas whose pressure, density and root w of the pseudo-pressure w (w + 2β) follow the pieces of a `GasTable`.

    Each conversion is the exact inverse of another, and an ideal gas is exact.
    """

    def __init__(self, domain: Domain, table: GasTable) -> None:
        super().__init__(domain, table.usual_density)
        self._mesh, self._beta = domain.mesh, Constant(domain.mesh, table.beta)
        self._knots = dict(zip(GAS_QUANTITIES, (table.pressures, table.densities, table.roots), strict=True))
        self._table_pieces: dict[tuple[str, str], Constant] = {}

    def convert(self, value: Amount, source: str, target: str) -> Amount:
        if source == target:
            return value
        size, beta = abs(value), _constant_like(value, self._beta)
        if source == "pseudo_pressure":
            size = size / ((size + beta * beta + 1e-200) ** 0.5 + beta)
        size = self._interpolate_table(size, source, target)
        return _sign(value) * (size * (size + 2 * beta) if target == "pseudo_pressure" else size)

    def _interpolate_table(self, x: Amount, source: str, target: str) -> Amount:
        """Return the tabulated value of `target` at the value x of `source`, by the table's rational pieces."""
        if (source, target) not in self._table_pieces:
            self._table_pieces[source, target] = Constant(
                self._mesh, _table_pieces(self._knots[source], self._knots[target])
            )
        pieces = self._table_pieces[source, target]
        if isinstance(x, Expr):
            start, value, a, b = _piece_of(x, pieces, 0, pieces.ufl_shape[1])
        else:
            start, value, a, b = pieces.value[:, np.searchsorted(pieces.value[0, 1:], x, "right")]
        return value + (x - start) / (a + b * (x - start))


def _table_pieces(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the rows x₀, y₀, A and B of a table's pieces, and of a straight one that goes on beyond it."""
    a, b = piece_coefficients(x, y)
    return np.array([x[::2], y[::2], np.append(a, (x[-1] - x[-2]) / (y[-1] - y[-2])), np.append(b, 0)])


def _piece_of(x: Expr, pieces: Constant, first: int, after: int) -> list[Expr]:
    """Return the column of the piece that holds x, by a binary search among the pieces from `first` to `after`."""
    if after - first == 1:
        return [pieces[row, first] for row in range(4)]
    middle = (first + after) // 2
    lower, upper = _piece_of(x, pieces, first, middle), _piece_of(x, pieces, middle, after)
    return [ufl.conditional(x < pieces[0, middle], *pair) for pair in zip(lower, upper, strict=True)]
