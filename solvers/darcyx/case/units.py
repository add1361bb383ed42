"""Units as this field writes them, converted to SI with their dimension checked."""

import functools
import re
from pathlib import Path
from typing import Any

from darcyx.formats.errors import CaseError
from darcyx.formats.text import NUMBER, to_float

_SYMBOLS = str.maketrans(
    {"µ": "u", "μ": "u", "·": "*", "⋅": "*", "%": "percent", "⁻": "-", "¹": "1", "²": "2", "³": "3"}
)
_FACTOR = re.compile(r"([A-Za-z_]+)(?:(?:\^|\*\*)?(-?\d)|(?:\^|\*\*)\((-?\d)\))?(?![\d^])")
_SHAPE = re.compile(r"(?:1\s*/|/)?[\s(]*U(?:[\s)]*[\s*/.-][\s(]*U)*[\s)]*")
_QUANTITY = re.compile(rf"\s*({NUMBER})\s*((?:(?<=\s)1\s*)?/\s*[^\W\d].*|(?![eEdD][-+]?\d)(?:[^\W\d]|%).*)", re.DOTALL)
_LONGEST = 100
# In these, a capital may be a prefix of its own: mega, or the oil field's thousand, or the N of normal cubic metres.
_AMBIGUOUS = {
    "Mm": "write mm, or for a million cubic metres hm3",
    "MM": "write mm, or for a million cubic metres hm3",
    "Mg": "write mg, or t for a megagram",
    "MG": "write mg, or t for a megagram, or mgd for a million gallons a day",
    "Ms": "write ms or s",
    "Mbar": "write mbar or bar",
    "Nm": "give gas rates as mass, such as kg/s; a nanometre is nm",
    "NM": "give gas rates as mass, such as kg/s; a nanometre is nm",
    "Mdarcy": "write mD",
    "Mpa": "write MPa or mPa",
    "MPA": "write MPa or mPa",
    "mpa": "write MPa or mPa",
}
_WITH_CAPITALS = {name.lower(): name for name in ("Pa", "hPa", "kPa", "GPa", "cP", "cSt")}
_VISCOSITY = re.compile(r"(?i)\b(?:c?p|(?:centi)?poise|[mu]?pa\W+s)\b")


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(str(Path(__file__).with_name("units.txt")))


def split_quantity(text: str) -> tuple[float, str] | None:
    """`"66 m/d"` as (66, "m/d"); None if the text has another shape."""
    found = _QUANTITY.fullmatch(text)
    return (to_float(found[1]), found[2].strip()) if found else None


def _name(word: str, power: int) -> str:
    """The registry's name. Letter case is free wherever it can mean nothing."""
    registry = _registry()
    if word in _AMBIGUOUS and not (word == "MM" and power == 1):  # all in capitals, as in MM/DAY
        raise CaseError(f"the unit '{word}' is ambiguous; {_AMBIGUOUS[word]}")
    for spelling in (word, word.lower(), _WITH_CAPITALS.get(word.lower(), word)):
        if re.fullmatch(r"[A-Za-z]\w*", spelling) and registry.parse_unit_name(spelling):
            return str(registry.get_name(spelling))
    hints = {"psig": "give absolute pressure, in psi", "barg": "give absolute pressure, in bar"}
    hint = "give gas rates as mass, such as kg/s" if word.lower().endswith("scf") else hints.get(word.lower())
    raise CaseError(f"unknown unit '{word}'; {hint or 'the case reference lists the units'}")


def _parse(unit: str, days: bool = False) -> Any:
    """A D is the darcy. But it is the day with `days`, and where it divides anything other than a viscosity."""
    text = unit.translate(_SYMBOLS).strip()
    if len(text) > _LONGEST or not _SHAPE.fullmatch(_FACTOR.sub("U", text)) or text.count("(") != text.count(")"):
        raise CaseError(f"cannot read the unit '{unit[:_LONGEST]}'; write it like m3/d, m^3/d or 1/psi")

    def spelt_out(found: re.Match[str]) -> str:
        power, before = int(found[2] or found[3] or 1), found.string[: found.start()]
        divides = (power < 0 or "/" in before) and not _VISCOSITY.search(before.partition("/")[0])
        return f"({_name('d' if found[1] == 'D' and (days or divides) else found[1], power)}**({power}))"

    text = re.sub(r"\)\s*[\s.-]\s*\(", ")*(", _FACTOR.sub(spelt_out, text))
    try:
        return _registry().parse_expression("1" + text if text.startswith("/") else text).to_root_units()
    except Exception:  # pint's parser raises whatever its tokenizer meets
        raise CaseError(f"cannot read the unit '{unit}'") from None


@functools.cache
def factor(unit: str, expected: str | None) -> float:
    """The size of `unit` in SI. `expected` is an SI unit, "" for a pure number, or None for any dimension."""
    if unit.strip() in (expected, "") or (unit.strip() in ("1", "-") and not expected):
        return 1.0
    wanted = _parse(expected).dimensionality if expected else {}
    for days in (False, True):
        quantity = _parse(unit, days)
        if expected is None or quantity.dimensionality == wanted:
            return float(quantity.magnitude)
    needed = f"a unit like {expected}" if expected else "a pure number"
    raise CaseError(f"'{unit}' has the dimension {_parse(unit).dimensionality}, but this key needs {needed}")


def si_unit(unit: str) -> str:
    """The SI unit of the same dimension."""
    powers = _parse(unit).units._units if unit.strip() else {}
    return "*".join(f"{name}^{power:g}" for name, power in powers.items())
