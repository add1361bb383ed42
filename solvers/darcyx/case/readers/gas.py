"""The reading of a case's gas: its table of properties, and the mass in a standard volume."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from darcyx.case import gases, units
from darcyx.case.gases import GasProperties, GasTable, NamedGas
from darcyx.case.numbers import column_of, sheet_of
from darcyx.case.readers.file_units import settle_unit
from darcyx.case.readers.values import ValueReader
from darcyx.case.values import Series
from darcyx.formats.errors import CaseError, blame, match
from darcyx.formats.tables.headings import unit_hints
from darcyx.formats.tables.layout import read_table
from darcyx.formats.text import find_file

_TABLE_COLUMNS = {"pressure": ("Pa", "p"), "z": ("", "z"), "viscosity": ("Pa*s", "mu")}  # with their usual symbols
_TABLE_KEYS = ("file", "sheet", *_TABLE_COLUMNS, "pressure_unit", "viscosity_unit")
_HIGHEST_PRESSURE = 2e8  # a named gas is tabulated up to this pressure in Pa, or up to twice the highest given one


class GasReader:
    """Reads the gas from the [material] section, which is passed with its keys in lower case."""

    def __init__(self, material: Mapping[str, Any], values: ValueReader) -> None:
        self._material, self._values = material, values

    def _optional_number(self, name: str, unit: str) -> float | None:
        return self._values.positive(self._material.get(name), f"material.{name}", unit)

    def _required_number(self, name: str, unit: str) -> float:
        if (number := self._optional_number(name, unit)) is None:
            raise CaseError("is missing; this gas needs it", f"material.{name}")
        return number

    def standard_density(self) -> float:
        """Return the gas's density at 15 °C and 101.325 kPa, and state these reference conditions in a note."""
        account = self._values.files.account("material", None)
        if "gas" in self._material:
            density = self._properties((0, 0)).standard_density
        elif molar_mass := self._optional_number("molar_mass", "kg/mol"):
            density = gases.STANDARD_PRESSURE * molar_mass / (gases.GAS_CONSTANT * gases.STANDARD_TEMPERATURE)
        else:
            ratio = gases.STANDARD_PRESSURE / self._required_number("reference_pressure", "Pa")
            density = self._required_number("reference_density", "kg/m^3") * ratio ** (
                1 / self._required_number("gamma", "")
            )
            guess = "the gas's own law at 1 atm is taken for its standard state; `material.molar_mass` would settle it"
            (account.notes if 0.9 < ratio < 1.1 else account.warnings).append(guess)
        account.notes.append(
            f"1 Sm3 (15 °C, 101.325 kPa) of this gas is {density:.6g} kg; an scf is at 60 °F and 14.696 psia, and an"
            " Nm3 at 0 °C and 101.325 kPa"
        )
        return density

    def table(self) -> GasTable:
        """Return the table of the gas for the case's range of pressures. Call it after all pressures have been read.

        The `limit` of a well does not count, since the run may never reach it.
        """
        given = [
            value.content.values if isinstance(value.content, Series) else np.array([value.number])
            for value in self._values.read
            if value.key.endswith(".pressure") and (value.number is not None or isinstance(value.content, Series))
        ]
        low, high = (float(extreme(np.concatenate(given))) for extreme in (np.min, np.max)) if given else (0, 0)
        gas = self._properties((low, high))
        if high > gas.pressures[-1] * (1 + 1e-9):
            end = "it condenses or its equation ends" if isinstance(self._material["gas"], str) else "its table ends"
            span = f"{low:.4g} to " * (low < high) + f"{high:.4g} Pa"
            raise CaseError(f"{end} at {gas.pressures[-1]:.4g} Pa, but the case has {span}", "material.gas")
        klinkenberg = self._values.number(self._material.get("klinkenberg", 0), "material.klinkenberg", "Pa")
        with blame("material.gas"):
            return gases.tabulate_gas(gas, klinkenberg, (low, high or _HIGHEST_PRESSURE / 10))

    def _properties(self, given: tuple[float, float]) -> GasProperties:
        """Return the gas's properties. A named fluid is a liquid if the lowest `given` pressure is above boiling."""
        raw, temperature = self._material.get("gas"), self._required_number("temperature", "K")
        with blame("material.gas"):
            if isinstance(raw, str):
                if "molar_mass" in self._material:
                    raise CaseError("has no meaning beside a gas by its name", "material.molar_mass")
                is_liquid = given[0] > NamedGas(raw, temperature).vapour_pressure()
                return _properties_of_named_gas(raw, temperature, max(_HIGHEST_PRESSURE, 2 * given[1]), is_liquid)
            if not isinstance(raw, Mapping):
                raise CaseError('must be a name such as "methane", or a table of pressure, z and viscosity')
            pressures, z, viscosities = self._table_columns
            if (gaps := np.flatnonzero(~np.isfinite(self._table_columns).all(axis=0))).size:
                raise CaseError(f"row {gaps[0] + 1} of its numbers has a gap; fill it, or remove the row")
            if not (
                pressures.size > 1
                and pressures[0] >= 0
                and (np.diff(pressures) > 0).all()
                and min(z.min(), viscosities.min()) > 0
            ):
                raise CaseError(
                    "needs two or more rows with absolute pressures that increase, and positive z and viscosity"
                )
            if not 1e-6 < np.median(viscosities) < 1e-3:
                raise CaseError(
                    f"has a viscosity of {np.median(viscosities):g} Pa s, which no gas has; give `viscosity_unit`"
                )
        return GasProperties(pressures, z, viscosities, self._required_number("molar_mass", "kg/mol"), temperature)

    @functools.cached_property
    def _table_columns(self) -> list[np.ndarray]:
        """Return the pressures, the Z factors and the viscosities of the table in `material.gas`, in SI units."""
        table = {match(name, _TABLE_KEYS, "key"): item for name, item in self._material["gas"].items()}
        if "file" not in table:
            columns = [self._listed_column(table, name) for name in _TABLE_COLUMNS]
            if len(set(map(len, columns))) > 1:
                raise CaseError("`pressure`, `z` and `viscosity` must be lists of one length")
            return columns
        path = find_file(str(table["file"]), self._values.folder)
        account, data = self._values.files.account("material.gas", path), read_table(path, sheet_of(table))
        used, columns = {}, []
        for name, (unit, symbol) in _TABLE_COLUMNS.items():
            alike = [
                i + 1
                for i in range(len(data.kinds))
                if data.word(i).replace("_", " ").split()[:1] in ([name], [symbol])
            ]
            which = column_of(table.get(name), name) or (alike[0] if len(alike) == 1 else None)
            if which is None:
                raise CaseError(f"say which column of {data.name} is `{name}`; there are: {data.titles}")
            used[name] = [column := data.find(which, account)]
            scale = settle_unit(
                table.get(f"{name}_unit"), f"{name}_unit", unit, unit_hints(data, column), False, account
            )
            columns.append(scale.to_si(data.numbers(column, account)))
        data.describe(used, account)
        return columns

    def _listed_column(self, table: Mapping[str, Any], name: str) -> np.ndarray:
        """Return a column of the gas's table that the case gives as a list, in SI units."""
        if not isinstance(table.get(name), list):
            raise CaseError("needs a `file`, or the lists `pressure`, `z` and `viscosity`")
        unit = _TABLE_COLUMNS[name][0]
        bare = units.scale(table.get(f"{name}_unit", unit), unit)
        return np.array([self._values.number(item, f"material.gas.{name}", unit, bare) for item in table[name]])


@functools.lru_cache(maxsize=8)  # a fit reads its case again and again
def _properties_of_named_gas(name: str, temperature: float, top: float, is_liquid: bool) -> GasProperties:
    return NamedGas(name, temperature).properties(top, is_liquid)
