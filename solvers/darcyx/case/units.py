"""The units that hydrogeologists and reservoir engineers write, converted to SI with their dimensions checked."""

import functools
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from darcyx.formats.errors import CaseError
from darcyx.formats.text import NUMBER_PATTERN, to_float

_SYMBOL_SPELLINGS = str.maketrans(
    {"µ": "u", "μ": "u", "·": "*", "⋅": "*", "%": "percent", "⁻": "-", "¹": "1", "²": "2", "³": "3", "°": "deg"}
)
_UNIT_FACTOR_PATTERN = re.compile(r"([A-Za-z_]+)(?:(?:\^|\*\*)?(-?\d)|(?:\^|\*\*)\((-?\d)\))?(?![\d^])")
_UNIT_SYNTAX_PATTERN = re.compile(r"(?:1\s*/|/)?[\s(]*U(?:[\s)]*[\s*/.-][\s(]*U)*[\s)]*")
_QUANTITY_PATTERN = re.compile(
    rf"\s*({NUMBER_PATTERN})\s*((?:(?<=\s)1\s*)?/\s*[^\W\d].*|(?![eEdD][-+]?\d)(?:[^\W\d]|[%°]).*)", re.DOTALL
)
_MAX_UNIT_LENGTH = 100
# In these, a capital may be a prefix of its own: mega, or the oil field's thousand, or the N of normal cubic metres.
_AMBIGUOUS_UNITS = {
    "Mm": "write mm, or for a million cubic metres hm3",
    "MM": "write mm, or for a million cubic metres hm3",
    "Mg": "write mg, or t for a megagram",
    "MG": "write mg, or t for a megagram, or mgd for a million gallons a day",
    "Ms": "write ms or s",
    "Mbar": "write mbar or bar",
    "NM": "write Nm3 for normal cubic metres, or nm",
    "Mdarcy": "write mD",
    "Mpa": "write MPa or mPa",
    "MPA": "write MPa or mPa",
    "mpa": "write MPa or mPa",
}
_AMBIGUOUS_PATTERNS = {
    r"ms\^?\(?-1\)?": "write m/s, or 1/ms",
    r"ML ?/ ?(?:S|SEC|MIN|H|HR|HOUR)": "write mL for millilitres, or ML beside a time in small letters for megalitres",
}
_CAPITALISED_SPELLINGS = {
    name.lower(): name for name in ("Pa", "hPa", "kPa", "GPa", "cP", "cSt", "kPag", "degC", "degF")
}
_VISCOSITY_PATTERN = re.compile(r"(?i)\b(?:c?p|(?:centi)?poise|[mu]?pa\W+s)\b")
_ATMOSPHERE = 101325.0  # Pa, from which gauge pressures count
_UNIT_OFFSETS = dict.fromkeys(("barg", "mbarg", "kpag", "mpag", "psig"), _ATMOSPHERE) | {
    "degc": 273.15,
    "degf": 459.67 / 1.8,
}

type StandardDensity = Callable[[], float]  # the kilograms in a standard cubic metre of the case's gas


class AmbiguousUnit(CaseError):
    """A unit's spelling that has two meanings."""


@dataclass(frozen=True)
class Scale:
    """The conversion of a unit to SI: the unit's size, and the SI value of its zero."""

    size: float = 1.0
    zero: float = 0.0

    def to_si(self, value: Any) -> Any:
        """Convert a value in this unit to SI."""
        return value * self.size + self.zero

    def from_si(self, value: Any) -> Any:
        """Convert a value in SI to this unit."""
        return (value - self.zero) / self.size


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(str(Path(__file__).with_name("units.txt")))


def split_quantity(text: str) -> tuple[float, str] | None:
    """Split a text such as "66 m/d" into (66, "m/d"), or return None if it is no number with a unit."""
    found = _QUANTITY_PATTERN.fullmatch(text)
    return (to_float(found[1]), found[2].strip()) if found else None


def _registry_name(word: str, power: int) -> str:
    """Return the registry's name for a unit's symbol. Letter case is ignored wherever it cannot change the meaning."""
    registry = _registry()
    if word in _AMBIGUOUS_UNITS and not (word == "MM" and power == 1):  # all in capitals, as in MM/DAY
        raise AmbiguousUnit(f"the unit '{word}' is ambiguous; {_AMBIGUOUS_UNITS[word]}")
    for spelling in (word, word.lower(), _CAPITALISED_SPELLINGS.get(word.lower(), word)):
        if re.fullmatch(r"[A-Za-z]\w*", spelling) and registry.parse_unit_name(spelling):
            return str(registry.get_name(spelling))
    raise CaseError(f"unknown unit '{word}'; the case reference lists the units")


def _parse_unit(unit: str, days: bool = False) -> Any:
    """Return a unit as a quantity in base units.

    D means the darcy. It means the day if `days` is set, or where it divides anything other than a viscosity.
    """
    text = re.sub(r"^MG(?=\s*/\s*L$)", "mg", unit.translate(_SYMBOL_SPELLINGS).strip())  # as laboratories print it
    if (
        len(text) > _MAX_UNIT_LENGTH
        or not _UNIT_SYNTAX_PATTERN.fullmatch(_UNIT_FACTOR_PATTERN.sub("U", text))
        or text.count("(") != text.count(")")
    ):
        raise CaseError(f"cannot read the unit '{unit[:_MAX_UNIT_LENGTH]}'; write it like m3/d, m^3/d or 1/psi")
    for pattern, cure in _AMBIGUOUS_PATTERNS.items():
        if re.fullmatch(pattern, text):
            raise AmbiguousUnit(f"the unit '{unit}' is ambiguous; {cure}")

    def spelt_out(found: re.Match[str]) -> str:
        power, before = int(found[2] or found[3] or 1), found.string[: found.start()]
        divides = (power < 0 or "/" in before) and not _VISCOSITY_PATTERN.search(before.partition("/")[0])
        return f"({_registry_name('d' if found[1] == 'D' and (days or divides) else found[1], power)}**({power}))"

    text = re.sub(r"\)\s*[\s.-]\s*\(", ")*(", _UNIT_FACTOR_PATTERN.sub(spelt_out, text))
    try:
        return _registry().parse_expression("1" + text if text.startswith("/") else text).to_root_units()
    except Exception:  # pint's parser raises whatever its tokenizer meets
        raise CaseError(f"cannot read the unit '{unit}'") from None


@functools.cache
def _size_in_si(unit: str, expected: str | None) -> tuple[float, int]:
    """Return a unit's size in SI, and the power of the standard volume in it, which stands for a mass of gas."""
    if unit.strip() in (expected, "") or (unit.strip() in ("1", "-") and not expected):
        return 1.0, 0
    wanted = _parse_unit(expected).dimensionality if expected else {}
    for days in (False, True):
        quantity = _parse_unit(unit, days)
        volumes = round(quantity.dimensionality.get("[standard]", 0) / 3)
        dimension = (quantity * _parse_unit("kg/Sm3") ** volumes).dimensionality
        if dimension == wanted or (expected is None and "[standard]" not in dimension):
            return float(quantity.magnitude), volumes
    needed = f"a unit like {expected}" if expected else "a pure number"
    raise CaseError(f"'{unit}' has the dimension {_parse_unit(unit).dimensionality}, but this key needs {needed}")


def scale(unit: str, expected: str | None, gas: StandardDensity | None = None) -> Scale:
    """Return the conversion of a unit to SI, after checking its dimension.

    `expected` is an SI unit, "" for a pure number, or None for any dimension. `gas` is needed for standard volumes.
    """
    unit = {"C": "degC", "F": "degF", "R": "degR"}.get(unit.strip(), unit) if expected == "K" else unit
    size, volumes = _size_in_si(unit, expected)
    if volumes and gas is None:
        raise CaseError(f"'{unit}' is a standard volume, which only the models of a gas can turn into a mass")
    zero = _UNIT_OFFSETS.get(unit.translate(_SYMBOL_SPELLINGS).strip().lower(), 0.0)
    return Scale(size * gas() ** volumes if volumes and gas else size, zero)


def factor(unit: str, expected: str | None) -> float:
    """Return the size of a unit in SI, after checking that it has the expected dimension."""
    return scale(unit, expected).size


def si_unit(unit: str) -> str:
    """Return the SI unit that has the same dimension as this unit."""
    powers = _parse_unit(unit).units._units if unit.strip() else {}
    return "*".join(f"kg^{power / 3:g}" if name == "Sm" else f"{name}^{power:g}" for name, power in powers.items())
