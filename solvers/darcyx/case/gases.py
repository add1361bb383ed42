"""A real gas at one temperature, from a table of Z and viscosity or from CoolProp."""

from dataclasses import dataclass

import numpy as np

from darcyx.formats.errors import CaseError, match
from darcyx.formats.libraries import load

GAS_CONSTANT = 8.314462618  # J/(mol K)
STANDARD_PRESSURE, STANDARD_TEMPERATURE = 101325.0, 288.15  # of a standard cubic metre
_KNOTS = 40  # the same for every gas, so that all share their compiled kernels
_FINE = 1500  # pressures at which the pseudo-pressure is summed


@dataclass(frozen=True, eq=False)
class GasProperties:
    pressures: np.ndarray  # increasing
    z: np.ndarray
    viscosities: np.ndarray
    molar_mass: float
    temperature: float
    standard_z: float = 1.0

    @property
    def standard_density(self) -> float:
        return STANDARD_PRESSURE * self.molar_mass / (self.standard_z * GAS_CONSTANT * STANDARD_TEMPERATURE)


@dataclass(frozen=True, eq=False)
class GasTable:
    """At knots from vacuum up. Al-Hussainy's pseudo-pressure 2 ∫ (p + b)/(μ Z) dp is root × (root + 2 beta)."""

    pressures: np.ndarray
    densities: np.ndarray
    roots: np.ndarray
    beta: float
    stiffness: float  # 2RT/M, by which the pseudo-pressure exceeds ∫ ρ/μ dp
    viscosity: float  # amid the case's pressures, for the inertial term
    highest: float  # pressure for which there are data


def tabulate(gas: GasProperties, klinkenberg: float, given: tuple[float, float]) -> GasTable:
    """Half the knots lie between the lowest and the highest `given` pressure; the rest, where they are needed most."""
    from scipy.integrate import cumulative_trapezoid
    from scipy.interpolate import PchipInterpolator

    top = gas.pressures[-1]
    low, high = (min(end, top) for end in given)
    within = np.linspace(low, high, _KNOTS // 2) if high - low > 1e-6 * top else np.array([high])
    pressures = np.linspace(0, 1, _FINE) ** 2 * top
    pressures = np.union1d(pressures[np.abs(pressures[:, None] - within).min(axis=1) > 1e-8 * top], [0, *within, top])
    # Every gas is ideal at vacuum, and its viscosity levels off there.
    known = gas.pressures > 0
    at, z = np.append(0, gas.pressures[known]), np.append(1, gas.z[known])
    z = PchipInterpolator(at, z)(pressures)
    viscosities = PchipInterpolator(at, np.append(gas.viscosities[0], gas.viscosities[known]))(pressures)
    densities = pressures * gas.molar_mass / (z * GAS_CONSTANT * gas.temperature)
    if (np.diff(densities) <= 0).any():
        where = pressures[np.argmax(np.diff(densities) <= 0)]
        raise CaseError(f"its density p/Z falls as the pressure rises, near {where:.4g} Pa; check the table's units")
    pseudo = cumulative_trapezoid(2 * (pressures + klinkenberg) / (viscosities * z), pressures, initial=0)
    beta = klinkenberg / np.sqrt(viscosities[0])
    roots = pseudo / (np.sqrt(pseudo + beta**2 + 1e-200) + beta)
    knots = set(np.searchsorted(pressures, [0, *within, top]).tolist())
    while len(knots) < _KNOTS:
        chosen = sorted(knots)
        misses = [
            np.abs(np.interp(pressures, pressures[chosen], y[chosen]) - y) / (y + y[1]) for y in (densities, roots)
        ]
        miss = np.max(misses, axis=0) + 1e-9 * np.abs(pressures[:, None] - pressures[chosen]).min(axis=1) / top
        knots.add(int(miss.argmax()))
    chosen = sorted(knots)
    stiffness = 2 * GAS_CONSTANT * gas.temperature / gas.molar_mass
    viscosity = float(np.interp((low + high) / 2, pressures, viscosities))
    return GasTable(pressures[chosen], densities[chosen], roots[chosen], beta, stiffness, viscosity, top)


class NamedGas:
    """A pure fluid or a pseudo-pure one, such as air, as CoolProp knows it."""

    def __init__(self, name: str, temperature: float) -> None:
        self._library = library = load("CoolProp.CoolProp", "CoolProp", "a gas by its name")
        fluids = library.get_global_param_string("FluidsList").split(",")
        aliases = {alias.lower(): fluid for fluid in fluids for alias in (fluid, *library.get_aliases(fluid))}
        key = name.strip().lower().replace(" ", "")
        self.name = aliases.get(key) or match(name, fluids, "gas")
        self._state, self.temperature = library.AbstractState("HEOS", self.name), temperature

    def _z_and_viscosity(self, pressure: float, temperature: float) -> tuple[float, float]:
        try:
            self._state.update(self._library.PT_INPUTS, pressure, temperature)
            return self._state.compressibility_factor(), self._state.viscosity()
        except ValueError as error:
            raise CaseError(
                f"CoolProp has no {self.name} at {pressure:.4g} Pa and {temperature:.5g} K ({error}); give a table"
            ) from None

    def highest_pressure(self) -> float:
        """At which it is still one phase, and within the range of its equation."""
        if self.temperature >= self._state.T_critical():
            return float(self._state.pmax())
        self._z_and_viscosity(1.0, self.temperature)
        self._state.update(self._library.QT_INPUTS, 1, self.temperature)
        return float(0.999 * self._state.p())

    def properties(self, top: float) -> GasProperties:
        pressures = np.linspace(0, min(top, self.highest_pressure()), 301)[1:]
        z, viscosities = np.array([self._z_and_viscosity(pressure, self.temperature) for pressure in pressures]).T
        standard_z = self._z_and_viscosity(STANDARD_PRESSURE, STANDARD_TEMPERATURE)[0]
        # Of a vapour that is a liquid there, such as steam, a standard volume is that of an ideal gas.
        return GasProperties(
            pressures,
            z,
            viscosities,
            self._state.molar_mass(),
            self.temperature,
            standard_z if standard_z > 0.5 else 1.0,
        )
