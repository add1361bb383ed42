"""The properties of a real gas at one temperature, from a table of Z and viscosity or from CoolProp."""

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from darcyx.formats.errors import CaseError, match
from darcyx.formats.libraries import load_library

GAS_CONSTANT = 8.314462618  # J/(mol K)
STANDARD_PRESSURE, STANDARD_TEMPERATURE = 101325.0, 288.15  # of a standard cubic metre
_PIECE_COUNT = 63  # of a gas's table; the same count for every gas lets all share their compiled kernels
_SAMPLE_COUNT = 4000  # the number of pressures at which the pseudo-pressure is integrated
_SATURATION_MARGIN = 1e-3  # the margin that a table keeps from the vapour pressure, as a fraction of it


@dataclass(frozen=True, eq=False)
class GasProperties:
    """The compressibility factor Z and the viscosity of a gas at a series of pressures, in SI units."""

    pressures: np.ndarray  # increasing
    z: np.ndarray
    viscosities: np.ndarray
    molar_mass: float
    temperature: float
    standard_z: float = 1.0
    is_liquid: bool = False  # if so, it boils below its first pressure

    @property
    def standard_density(self) -> float:
        """Return the density at 15 °C and 101.325 kPa, in kg/m³."""
        return STANDARD_PRESSURE * self.molar_mass / (self.standard_z * GAS_CONSTANT * STANDARD_TEMPERATURE)


@dataclass(frozen=True, eq=False)
class GasTable:
    """A gas's pressure, density and pseudo-pressure, tabulated from vacuum upwards for use in the forms.

    Al-Hussainy's pseudo-pressure 2 ∫ (p + b)/(μ Z) dp is stored through its `roots`, as root × (root + 2 beta).

    The points 0, 1, 2 make the first piece, 2, 3, 4 the second, and so on. Within a piece, each quantity is a ratio of
    linear functions of each other one. Such curves follow the compressibility closely, and have exact inverses.
    """

    pressures: np.ndarray
    densities: np.ndarray
    roots: np.ndarray
    misfits: np.ndarray  # the largest relative error of a slope within each piece
    beta: float
    stiffness: float  # 2RT/M, the ratio of the pseudo-pressure to ∫ ρ/μ dp
    usual_density: float
    usual_viscosity: float  # at the middle of the case's range of pressures
    properties: GasProperties

    def viscosities(self, pressures: np.ndarray) -> np.ndarray:
        """Return the viscosity at each of these pressures."""
        return np.asarray(np.interp(np.abs(pressures), self.properties.pressures, self.properties.viscosities))

    def range_warnings(self, lowest: float, highest: float) -> list[str]:
        """Return warnings for a run whose pressures span this range."""
        first, last = self.properties.pressures[[0, -1]]
        found = []
        if highest > 1.01 * last:
            found.append(f"the pressure reaches {highest:.4g} Pa, but the gas's data end at {last:.4g} Pa")
        if self.properties.is_liquid and lowest < first:
            found.append(f"the pressure falls to {lowest:.4g} Pa, but below {first:.4g} Pa the fluid boils")
        misfits = self.misfits * (self.pressures[2::2] > lowest) * (self.pressures[:-2:2] < highest)
        if misfits.max() > 0.05:
            found.append(
                f"the gas's compressibility changes so abruptly near {self.pressures[2 * misfits.argmax() + 1]:.4g} Pa"
                f" that it may be {misfits.max():.0%} off there"
            )
        return found


def piece_coefficients(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return A and B of each piece of a table, in which y = y₀ + d / (A + B d) with d = x - x₀."""
    to_middle, to_end = x[1::2] - x[:-2:2], x[2::2] - x[:-2:2]
    at_middle, at_end = to_middle / (y[1::2] - y[:-2:2]), to_end / (y[2::2] - y[:-2:2])
    bends = (at_end - at_middle) / (to_end - to_middle)
    return at_middle - bends * to_middle, bends


def tabulate_gas(gas: GasProperties, klinkenberg: float, given: tuple[float, float]) -> GasTable:
    """Return the table of a gas. `given` are the case's lowest and highest pressure, which set only its usual sizes."""
    from scipy.integrate import cumulative_trapezoid

    pressures, z, viscosities = _finely_sampled(gas)
    densities = pressures * gas.molar_mass / (z * GAS_CONSTANT * gas.temperature)
    if (np.diff(densities) <= 0).any():
        where = pressures[np.argmax(np.diff(densities) <= 0)]
        raise CaseError(f"its density p/Z falls as the pressure rises, near {where:.4g} Pa; check the table's units")
    pseudo = cumulative_trapezoid(2 * (pressures + klinkenberg) / (viscosities * z), pressures, initial=0)
    beta = klinkenberg / np.sqrt(viscosities[0])
    roots = pseudo / (np.sqrt(pseudo + beta**2 + 1e-200) + beta)
    chosen, misfits = _choose_points(pressures, [densities, roots], first_cut=2 if gas.is_liquid else None)
    return GasTable(
        pressures[chosen],
        densities[chosen],
        roots[chosen],
        misfits,
        beta,
        stiffness=2 * GAS_CONSTANT * gas.temperature / gas.molar_mass,
        usual_density=float(np.interp(max(3 * given[1], 1e6), pressures, densities)),
        usual_viscosity=float(np.interp(sum(given) / 2, pressures, viscosities)),
        properties=gas,
    )


def _finely_sampled(gas: GasProperties) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return pressures from vacuum up, with Z and the viscosity at each."""
    from scipy.interpolate import PchipInterpolator

    if gas.is_liquid:  # where it would boil, it thins out in proportion to the pressure, which keeps Newton on its way
        pressures = np.append([0, gas.pressures[0] / 2], gas.pressures)
        return pressures, np.pad(gas.z, (2, 0), "edge"), np.pad(gas.viscosities, (2, 0), "edge")
    # Every gas is ideal at vacuum, and its viscosity levels off there.
    known = gas.pressures > 0
    at, z = np.append(0, gas.pressures[known]), np.append(1, gas.z[known])
    viscosities = np.append(gas.viscosities[0], gas.viscosities[known])
    if at.size >= _SAMPLE_COUNT:
        return at, z, viscosities
    pressures = np.linspace(0, 1, _SAMPLE_COUNT) ** 2 * at[-1]
    return pressures, PchipInterpolator(at, z)(pressures), PchipInterpolator(at, viscosities)(pressures)


def _choose_points(x: np.ndarray, curves: list[np.ndarray], first_cut: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of a table's points and the misfit of each piece, by repeatedly halving the worst piece."""

    def misfit(start: int, end: int) -> float:
        points, d, worst = [start, (start + end) // 2, end], x[start : end + 1] - x[start], 0.0
        for y in curves:
            a, b = piece_coefficients(x[points], y[points])
            worst = max(worst, np.abs(np.diff(d / (a + b * d)) / np.diff(y[start : end + 1]) - 1).max())
        return float(worst)

    ends = [0, *filter(None, [first_cut]), x.size - 1]
    misfits = {piece: misfit(*piece) for piece in itertools.pairwise(ends)}
    while len(misfits) < _PIECE_COUNT:
        start, end = max((piece for piece in misfits if piece[1] - piece[0] >= 4), key=misfits.__getitem__)
        del misfits[start, end]
        misfits |= {half: misfit(*half) for half in itertools.pairwise([start, (start + end) // 2, end])}
    pieces = sorted(misfits)
    indices = [index for start, end in pieces for index in (start, (start + end) // 2)]
    return np.array([*indices, x.size - 1]), np.array([misfits[piece] for piece in pieces])


class NamedGas:
    """A pure fluid or a pseudo-pure one, such as air, as CoolProp knows it."""

    def __init__(self, name: str, temperature: float) -> None:
        self._library = library = load_library("CoolProp.CoolProp", "CoolProp", "a gas by its name")
        fluids = library.get_global_param_string("FluidsList").split(",")
        aliases = {alias.lower(): fluid for fluid in fluids for alias in (fluid, *library.get_aliases(fluid))}
        key = name.strip().lower().replace(" ", "")
        self.name = aliases.get(key) or match(name, fluids, "gas")
        self._state, self.temperature = library.AbstractState("HEOS", self.name), temperature

    def _set_state(self, inputs: int, value: float, temperature: float) -> Any:
        """Set CoolProp's state from a pair of inputs, and return it."""
        try:
            self._state.update(inputs, value, temperature)
            self._state.viscosity()
        except ValueError as error:
            raise CaseError(f"CoolProp lacks {self.name} at {temperature:.5g} K ({error}); give a table") from None
        return self._state

    def _density(self, pressure: float) -> float:
        return float(self._set_state(self._library.PT_INPUTS, pressure, self.temperature).rhomass())

    def vapour_pressure(self) -> float:
        """Return the pressure at which the gas condenses, or infinity above its critical temperature."""
        if self.temperature >= self._state.T_critical():
            return math.inf
        self._density(1.0)
        return float(self._set_state(self._library.QT_INPUTS, 1, self.temperature).p())

    def _highest_pressure(self, top: float) -> float:
        """Return `top`, or a lower pressure if the equation of state ends or the fluid freezes before that."""
        top = min(top, self._state.pmax())
        if self._state.has_melting_line():
            with suppress(ValueError):  # the line does not reach this temperature
                top = min(top, 0.99 * self._state.melting_line(self._library.iP, self._library.iT, self.temperature))
        return top

    def properties(self, top: float, is_liquid: bool = False) -> GasProperties:
        """Return the properties of the vapour up to the pressure `top`, or until it condenses.

        With `is_liquid`, return those of the liquid from its boiling pressure up to `top`.
        """
        saturation, top = self.vapour_pressure(), self._highest_pressure(top)
        lowest = 0.0
        if is_liquid:  # a mixture such as air boils at a higher pressure than it condenses at
            boiling = self._set_state(self._library.QT_INPUTS, 0, self.temperature).p()
            lowest = self._density((1 + _SATURATION_MARGIN) * boiling)
        highest = self._density(top if is_liquid else min(top, (1 - _SATURATION_MARGIN) * saturation))
        # Even steps of the density are short steps of the pressure just where the gas is most compressible.
        densities = lowest + (highest - lowest) * np.linspace(0, 1, _SAMPLE_COUNT + 1)[1:] ** 1.5
        states = (self._set_state(self._library.DmassT_INPUTS, density, self.temperature) for density in densities)
        pressures, z, viscosities = np.array([(s.p(), s.compressibility_factor(), s.viscosity()) for s in states]).T
        standard_z = self._set_state(
            self._library.PT_INPUTS, STANDARD_PRESSURE, STANDARD_TEMPERATURE
        ).compressibility_factor()
        # A vapour that is liquid at standard conditions, such as steam, is given the standard volume of an ideal gas.
        standard_z = standard_z if standard_z > 0.5 else 1.0
        return GasProperties(
            pressures, z, viscosities, self._state.molar_mass(), self.temperature, standard_z, is_liquid
        )
