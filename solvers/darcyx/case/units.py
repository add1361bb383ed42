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
# Letter case tells these apart: mPa and MPa, mL and ML.
_CASE_MATTERS = {"mpa", "ml"}


@functools.cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(str(Path(__file__).with_name("units.txt")))


def split_quantity(text: str) -> tuple[float, str] | None:
    """`"66 m/d"` as (66, "m/d"); None if the text has another shape."""
    found = _QUANTITY.fullmatch(text)
    return (to_float(found[1]), found[2].strip()) if found else None


def _name(word: str, any_case: bool) -> str:
    registry = _registry()
    if any_case and word.lower() not in _CASE_MATTERS:
        spellings = (
            word.lower(),
            *(name for name in ("Pa", "hPa", "kPa", "GPa", "cP", "cSt") if name.lower() == word.lower()),
        )
    else:
        spellings = (word,)
    for spelling in spellings:
        if re.fullmatch(r"[A-Za-z]\w*", spelling) and registry.parse_unit_name(spelling):
            return str(registry.get_name(spelling))
    hints = {
        "mpa": "write MPa or mPa",
        "psig": "give absolute pressure, in psi",
        "barg": "give absolute pressure, in bar",
    }
    hint = "give gas rates as mass, such as kg/s" if word.lower().endswith("scf") else hints.get(word.lower())
    raise CaseError(f"unknown unit '{word}'; {hint or 'the case reference lists the units'}")


def _parse(unit: str, any_case: bool = False) -> Any:
    text = unit.translate(_SYMBOLS).strip()
    if len(text) > _LONGEST or not _SHAPE.fullmatch(_FACTOR.sub("U", text)) or text.count("(") != text.count(")"):
        raise CaseError(f"cannot read the unit '{unit[:_LONGEST]}'; write it like m3/d, m^3/d or 1/psi")
    text = _FACTOR.sub(lambda f: f"({_name(f[1], any_case)}**({f[2] or f[3] or 1}))", text)
    text = re.sub(r"\)\s*[\s.-]\s*\(", ")*(", text)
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
    problem = None
    for any_case in (False, True):
        try:
            quantity = _parse(unit, any_case)
        except CaseError as error:
            problem = problem or error
            continue
        if expected is None or quantity.dimensionality == wanted:
            return float(quantity.magnitude)
        needed = f"a unit like {expected}" if expected else "a pure number"
        problem = CaseError(f"'{unit}' has the dimension {quantity.dimensionality}, but this key needs {needed}")
    assert problem is not None
    raise problem
