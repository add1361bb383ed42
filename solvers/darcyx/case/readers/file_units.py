"""The choice of the unit of a file's numbers, from what the case says and what the file itself says."""

import math
import re
from contextlib import suppress

from darcyx.case import units
from darcyx.case.units import AmbiguousUnit, Scale, StandardDensity
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.tables.headings import DATUM_PATTERN, UnitHints

_LEVEL_UNIT_PATTERN = re.compile(  # a length with its datum, or with the water that it is a column of
    r"(?i)(mm|cm|m|ft|feet|met(?:er|re)s?)"
    rf"(?:\s*(?P<water>h2o|ws|wc)|[\s+]*{DATUM_PATTERN}|[\s,]+\+?[^\W\d](?:[^\W\d]|\.).*|\s+ü.*)"
)
_POWER_OF_TEN = re.compile(r"[x×*]?\s*(?:1(?:\.0*)?[eE]|10\^)([-+]?\d\d?)\s*(.*)|[x×*]\s*1(0+)\s*(.*)")
_METRE_OF_WATER = 9806.65  # the pressure of one metre of water, in Pa
_SHORT_UNITS = ("mm", "cm", "ft", "m3", "Pa", "mD")  # other short endings of a name may be anything, such as a well's
# As in q_darcy or K_bar, these end a name more often as a person or a mean than as a unit.
_NAME_WITHOUT_UNIT = re.compile(r"(?i)(?:darcy|stokes|newton|'[^\Wp]_bar)'")

type NamedUnit = tuple[str, Scale]


def _parse_unit(text: str, expected: str | None, gas: StandardDensity | None = None) -> Scale | None:
    """Return the unit that a text names, or None unless it is a unit of the expected dimension."""
    text = re.sub(r"(?i)us survey f(?:oo|ee)t|foot_us", "usft", re.sub(r"\s+per\s+", "/", text.strip()))
    with suppress(CaseError):
        return units.scale(text, expected, gas) if text else None
    with suppress(CaseError):
        if units.scale(text, None):  # such as "mm day-1", which is no length with a datum
            return None
    if (power := _POWER_OF_TEN.fullmatch(text)) and (rest := _parse_unit(power[2] or power[4] or "", expected, gas)):
        return Scale(rest.size * 10.0 ** (int(power[1]) if power[1] else len(power[3])), rest.zero)
    if (level := _LEVEL_UNIT_PATTERN.fullmatch(text)) and level["water"] and expected == "Pa":
        return Scale(_METRE_OF_WATER * units.factor(level[1], "m"))
    return level and _parse_unit(level[1], expected)


def _units_among(texts: list[str], expected: str, gas: StandardDensity | None) -> list[NamedUnit]:
    """Return those of these texts that are units of the expected dimension, with their conversions to SI."""
    return [(text, scale) for text in texts if (scale := _parse_unit(text, expected, gas))]


def unit_in_file(hints: UnitHints, expected: str, gas: StandardDensity | None) -> NamedUnit | None:
    """Return the unit of the expected dimension that a file gives its numbers, or None."""
    if len({scale for _, scale in _units_among(hints.by_part, expected, gas)}) > 1:
        raise CaseError(f"{hints.source} is partly in {' and partly in '.join(hints.by_part)}; convert it to one unit")
    return next(
        iter(_units_among([*hints.stated, *hints.by_part, *hints.implied, hints.height_unit], expected, gas)), None
    )


def amount_and_period(unit: str | None) -> tuple[str, float] | None:
    """Split a unit such as "mm/d" into the unit of its amount and the seconds in its period, or return None."""
    amount, _, period = re.sub(r"\s+per\s+", "/", unit or "").rpartition("/")
    return (amount, found.size) if amount and (found := _parse_unit(period, "s")) else None


def settle_unit(
    given: str | None,
    key: str,
    expected: str | None,
    hints: UnitHints,
    scaled: bool,
    account: Account,
    gas: StandardDensity | None = None,
    usual: Scale | None = None,
) -> Scale:
    """Return the unit of a file's numbers. Note in the account how it was chosen, and warn if it was assumed.

    Args:
        given: The unit that the case gives, if any.
        key: The key in which the case gives it, for messages.
        expected: The SI unit of the quantity, or None if any will do.
        hints: What the file says about its unit.
        scaled: Whether the case also gives a `scale`, which may convert the numbers.
        account: Receives the facts, notes and warnings.
        gas: Gives the density of a standard volume, if the fluid is a gas.
        usual: The unit that the case gives all numbers of this kind that name none.
    """
    scale = None if given is None else units.scale(given, expected, gas)
    if expected is None:
        return scale or Scale()
    own = unit_in_file(hints, expected, gas)
    if own and scale and not math.isclose(scale.size, own[1].size, rel_tol=1e-5):
        if own[0] != hints.height_unit:
            raise CaseError(
                f"{hints.source} is in {own[0]}, but `{key}` says {given};"
                f" leave `{key}` out, or mend the one that is wrong"
            )
        own = None  # a map with heights in feet may hold other lengths
    if own and scale and own[1].zero and not scale.zero:
        account.warnings.append(f"{hints.source} is in {own[0]}, but is taken in {given}, with no atmosphere added")
    if own and given is None and own[0].isupper() and re.match(r"ML\b", own[0]):
        account.warnings.append(f"{own[0]} in {hints.source} is taken as megalitres, not millilitres; give `{key}`")
    if own:
        account.facts.append(f"{hints.source}: in {own[0]}, by its own word")
        return _allowing_for_percentages(scale or own[1], expected, hints, scaled, account)
    if not (given and scaled):
        _check_dimension(given, key, expected, hints, account, checks_name=usual is None and expected != "s")
    assumed = f"units of {usual.size:g} {expected}" if usual and usual != Scale() else expected or "no unit"
    if given is None:
        _warn_of_assumed_unit(assumed, key, expected, hints, account, is_usual=usual is not None)
    account.facts.append(f"{hints.source}: in {given or assumed}" + ", by default" * (given is None))
    return _allowing_for_percentages(scale or usual or Scale(), expected, hints, scaled, account)


def _check_dimension(
    given: str | None, key: str, expected: str, hints: UnitHints, account: Account, checks_name: bool
) -> None:
    """Refuse a file whose unit has another dimension than expected, or is ambiguous while the case gives none."""
    in_name = [text for text in hints.implied if (len(text) > 2 or text in _SHORT_UNITS) and not _parse_unit(text, "s")]
    in_name = in_name if checks_name and not _NAME_WITHOUT_UNIT.search(hints.source) else []
    for text in [*hints.stated, *hints.by_part, *in_name]:
        try:
            units.scale(text, None)
        except AmbiguousUnit as error:
            if given is None:
                raise CaseError(f"in {hints.source}, {error.cause}; give `{key}`") from None
        except CaseError:
            pass
        if not expected or re.fullmatch(r"[A-Zaty]|[\d-]", text) or _parse_unit(text, None) is None:
            continue
        found = f"{hints.source} is in {text}, but this key needs a unit like {expected}"
        if given and text in in_name:  # the end of a name is not certain enough to overrule the case
            account.warnings.append(f"{found}; it is taken in {given}")
            return
        is_amount = _parse_unit(f"({text})/s", expected) is not None
        raise CaseError(
            f'{found}. If these are amounts, say totals = "interval" or "cumulative"'
            if is_amount
            else f"{found}. Choose another column, or convert it with `scale` and give the result's `{key}`"
        )


def _warn_of_assumed_unit(
    assumed: str, key: str, expected: str, hints: UnitHints, account: Account, is_usual: bool
) -> None:
    """Warn that a unit is assumed, if the file has any text that might have named another."""
    cure = f"so the numbers are taken in {assumed}; give `{key}`"
    asides = [
        text for text, scale in _units_among(hints.mentioned, expected, None) if len(text) > 1 and scale != Scale()
    ]
    if unknown := [text for text in hints.stated if text not in ("-", "1")]:
        account.warnings.append(f"'{unknown[0]}' in {hints.source} is no unit that darcyx knows, {cure}")
    elif asides:
        account.warnings.append(f"the text at {hints.source} mentions {asides[0]}, but not surely as its unit, {cure}")
    elif hints.has_text and expected and not is_usual:
        account.warnings.append(f"{hints.source} names no unit that darcyx knows, {cure}")


def _allowing_for_percentages(scale: Scale, expected: str, hints: UnitHints, scaled: bool, account: Account) -> Scale:
    """Return the unit of a column in percent. A cell that shows 25% has been read as 0.25 already."""
    if expected or not math.isclose(scale.size, 0.01) or not hints.percentages:
        return scale
    if hints.percentages == "some":
        raise CaseError(f"only some cells of {hints.source} show a percent sign; format all alike")
    if hints.percentages == "all" and not scaled:
        return Scale()
    account.warnings.append(
        f"{hints.source} is divided by 100 as it is in %, but cells that show 25% hold 0.25 already; if they are"
        " such cells, take the % out of the heading, and give no `unit` or `scale`"
    )
    return scale
