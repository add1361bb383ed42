"""The reading of [transport], of [[release]], and of the concentrations that boundaries, wells and sources give."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case import formulas, schema
from darcyx.case.physics import NOT_NEGATIVE
from darcyx.case.problem import Materials
from darcyx.case.readers.conditions import ConditionReader
from darcyx.case.readers.timing import landings_and_jumps
from darcyx.case.transport import (
    CONCENTRATION_UNIT,
    DECAY,
    DISPERSIVITIES,
    MEDIUM,
    RELEASE,
    Release,
    Transport,
)
from darcyx.case.values import Value
from darcyx.formats.errors import CaseError, match

_DEFAULT_STEPS = 100
_TRANSVERSE_SHARE = 0.1  # the usual ratio of the transverse to the longitudinal dispersivity
_SOURCE_ENTRIES = {"rate": "source", "recharge": "recharge", "leakage": "leakage"}  # their names in the budget
_KEYS_OF_SOLUTE = ("concentration", "fixed_concentration", "dispersivity")


def time_section(document: schema.Document) -> tuple[schema.Time | None, str]:
    """Return the section that gives the run's time steps, which is [time] or `transport.time`, and its key."""
    section = document.transport and document.transport.time
    if not section:
        return document.time, "time"
    if document.time:
        raise CaseError("is for a steady flow; with a [time] section, the transport follows the flow", "transport.time")
    # The sub-steps of the solute are always adaptive and of second order, so these steps only space the results.
    plan: dict[str, Any] = {"scheme": "bdf2", "tolerance": None}
    if section.steps is None and (section.tolerance or section.step is None):
        plan |= {"step": None, "steps": _DEFAULT_STEPS}
    return section.model_copy(update=plan), "transport.time"


def refuse_keys_without_transport(document: schema.Document) -> None:
    """Raise a CaseError if a case that has no [transport] section says anything about a solute."""
    given = [
        f"{key}.{name}"
        for key, section in _sections_with_water(document)
        for name in _KEYS_OF_SOLUTE
        if getattr(section, name, None) is not None
    ]
    for key in given + ["release"] * bool(document.release):
        raise CaseError("needs a [transport] section, with at least a `porosity`", key)


def _named(sections: list[Any], kind: str) -> dict[str, Any]:
    return {section.name or f"{kind}{number}": section for number, section in enumerate(sections, 1)}


def _sections_with_water(document: schema.Document) -> Iterator[tuple[str, Any]]:
    yield from ((f"boundary.{name}", section) for name, section in document.boundary.items())
    yield from ((f"well.{name}", section) for name, section in _named(document.well, "well").items())
    yield from ((f"pipe.{name}", section) for name, section in _named(document.pipe, "pipe").items())
    yield "source", document.source
    yield "source.leakage", document.source and document.source.leakage


class TransportReader:
    """Reads the transport of a case that has a [transport] section. `materials` are those of its flow."""

    def __init__(self, conditions: ConditionReader, materials: Materials) -> None:
        assert conditions.document.transport is not None
        self._conditions, self._materials, self._values = conditions, materials, conditions.values
        self._document, self._section = conditions.document, conditions.document.transport
        self._outlets = [*self._document.boundary, *_named(self._document.well, "well")]

    def transport(self) -> Transport:
        document, section, values = self._document, self._section, self._values
        if self._conditions.physics.is_gas:
            raise CaseError(f"needs a liquid, and the model {document.model} is of a gas", "transport")
        for name in {RELEASE, DECAY} & set(self._outlets):
            raise CaseError(f"the name '{name}' is taken by the solute's budget; give that boundary or well another")
        if section.time and "scheme" in section.time.model_fields_set and section.time.scheme == "euler":
            self._conditions.notes.append("transport.time.scheme has no effect: a solute's steps are of second order")
        first = len(values.read)
        medium, (inflows, fixed) = self._read_medium(), self._read_concentrations()
        releases = [self._read_release(number, item) for number, item in enumerate(document.release)]
        landings = jumps = np.empty(0)
        if values.span:
            landings, jumps = landings_and_jumps(values.read[first:], values, [release.time for release in releases])
        captures = [section.capture] if isinstance(section.capture, str) else section.capture
        return Transport(
            medium,
            inflows,
            fixed,
            releases,
            [self._read_pipe_dispersivity(name, pipe) for name, pipe in _named(document.pipe, "pipe").items()],
            section.degree,
            section.age,
            tuple(
                dict.fromkeys(match(name, self._outlets, "well or boundary", "transport.capture") for name in captures)
            ),
            document.time is None,
            landings,
            jumps,
        )

    def _read_medium(self) -> Materials:
        """Return each property of the medium: its value everywhere, and then those of regions."""
        medium: Materials = {name: [] for name in MEDIUM}
        for region, section in [(None, self._section), *self._section.regions.items()]:
            for name, value in self._given_properties(section, f"transport.{region}" if region else "transport"):
                if "t" in value.variables:
                    raise CaseError("cannot vary in time", value.key)
                value.check(MEDIUM[name].bounds)
                medium[name].append((region, value))
        for name, rule in MEDIUM.items():
            if rule.default is not None and (not medium[name] or medium[name][0][0] is not None):
                medium[name].insert(0, (None, Value(f"transport.{name}", formulas.number(rule.default))))
        if self._section.porosity is None:
            medium["porosity"][:0] = self._materials.get("porosity", [])
        if not medium["porosity"]:
            raise CaseError("is missing; the speed of the water is the Darcy flux divided by it", "transport.porosity")
        has_immobile, has_rate = (
            any(value.number != 0 for _, value in medium[name]) for name in ("immobile_porosity", "exchange_rate")
        )
        if has_rate and not has_immobile:
            raise CaseError("needs an `immobile_porosity` to exchange with", "transport.exchange_rate")
        if has_immobile and not any(part.exchange_rate is not None for part in self._medium_sections()):
            raise CaseError("is missing; the `immobile_porosity` needs it", "transport.exchange_rate")
        return medium

    def _medium_sections(self) -> list[schema.TransportMedium]:
        return [self._section, *self._section.regions.values()]

    def _given_properties(self, section: schema.TransportMedium, key: str) -> Iterator[tuple[str, Value]]:
        for name in (name for name in MEDIUM if getattr(section, name, None) is not None):
            yield name, self._values.scalar(getattr(section, name), f"{key}.{name}", MEDIUM[name].unit)
        if section.dispersivity is not None:
            yield from zip(DISPERSIVITIES, self._read_dispersivities(section.dispersivity, key), strict=True)

    def _read_dispersivities(self, raw: Any, section_key: str) -> list[Value]:
        """Return the longitudinal, the transverse and the vertical dispersivity, from one, two or three values."""
        key, raw = f"{section_key}.dispersivity", raw[0] if isinstance(raw, list) and len(raw) == 1 else raw
        given = self._values.value(raw, key, "m")
        if len(given.shape) > 1:
            raise CaseError("must be [longitudinal, transverse, vertical], or the first one or two of them", key)
        found = list(given.leaves())
        if len(found) == 1:
            if not isinstance(given.content, formulas.Node):
                raise CaseError("needs a second value, the transverse dispersivity, beside a map or a function", key)
            given.check(NOT_NEGATIVE)
            found.append(replace(given, content=formulas.scaled(given.content, _TRANSVERSE_SHARE, 0)))
            self._conditions.notes.append(f"{key} has one value, so the transverse dispersivity is a tenth of it")
        return found + found[1:] * (len(found) == 2)

    def _read_concentration(self, raw: Any, key: str, is_at_point: bool = False) -> Value:
        value = self._values.scalar(raw, key, CONCENTRATION_UNIT, series_files=not key.startswith("source"))
        value.check(NOT_NEGATIVE)
        if is_at_point and value.variables - {"t"}:
            raise CaseError("may vary in time only", key)
        if "t" in value.variables and not self._values.span:
            raise CaseError("varies in time, so the transport needs `transport.time` or a [time] section", key)
        return value

    def _read_concentrations(self) -> tuple[dict[str, Value], dict[str, Value]]:
        """Return the concentrations of the inflows and those that are fixed, by the names of the budget's entries."""
        inflows, fixed, source = {}, {}, self._document.source
        for name, boundary in self._document.boundary.items():
            key, is_on_pipe = f"boundary.{name}", boundary.at is not None
            if boundary.fixed_concentration is not None:
                if boundary.concentration is not None:
                    raise CaseError("give `concentration` or `fixed_concentration`, not both", key)
                key += ".fixed_concentration"
                inflows[name] = fixed[name] = self._read_concentration(boundary.fixed_concentration, key, is_on_pipe)
            elif boundary.concentration is not None:
                inflows[name] = self._read_concentration(boundary.concentration, f"{key}.concentration", is_on_pipe)
        for name, well in _named(self._document.well, "well").items():
            if well.concentration is not None:
                inflows[name] = self._read_concentration(well.concentration, f"well.{name}.concentration", True)
        if source and source.concentration is not None:
            value = self._read_concentration(source.concentration, "source.concentration")
            entries = [entry for key, entry in _SOURCE_ENTRIES.items() if getattr(source, key) is not None]
            if not entries:
                raise CaseError("needs water to carry it: a `recharge`, a `rate` or `leakage`", value.key)
            inflows |= dict.fromkeys(entries, value)
        if source and source.leakage and source.leakage.concentration is not None:
            inflows["leakage"] = self._read_concentration(source.leakage.concentration, "source.leakage.concentration")
        return inflows, fixed

    def _read_release(self, number: int, section: schema.Release) -> Release:
        key, values = f"release[{number}]", self._values
        if values.span is None:
            raise CaseError("needs time to pass: give `transport.time`, or a [time] section", key)
        if (section.at is None) == (section.boundary is None):
            raise CaseError("needs one of `at` and `boundary`", key)
        start, end = values.span
        time = start if section.time is None else values.time(section.time, f"{key}.time")
        if time < start:
            raise CaseError(f"comes before the start of the run, {values.calendar.text(start)}", f"{key}.time")
        if time >= end:
            values.files.account(key, None).warnings.append(f"{key}.time is not before the end of the run")
        mass = values.positive(section.mass, f"{key}.mass", "kg")
        assert mass is not None
        inlet = section.boundary and match(section.boundary, self._outlets, "boundary or well", f"{key}.boundary")
        return Release(key, mass, time, self._conditions.point(section.at, f"{key}.at"), inlet)

    def _read_pipe_dispersivity(self, name: str, section: schema.Pipe) -> float | None:
        if section.dispersivity is None:
            return None
        key = f"pipe.{name}.dispersivity"
        if (dispersivity := self._values.number(section.dispersivity, key, "m")) < 0:
            raise CaseError("must be zero or positive", key)
        return dispersivity
