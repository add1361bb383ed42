"""The conversion of results to the units of `[output] units`, for the screen and the report. Files stay in SI."""

import copy
import datetime as dt
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Self

from darcyx.case.transport import AGE, CONCENTRATION
from darcyx.case.units import Scale
from darcyx.formats.dates import date_text

if TYPE_CHECKING:
    from darcyx.case.problem import Problem
    from darcyx.results.files import Columns
    from darcyx.results.landmarks import Landmarks
    from darcyx.results.vtu import Piece

_TIME_UNITS = (("yr", 365.25 * 86400), ("d", 86400), ("h", 3600), ("min", 60))


@dataclass(frozen=True)
class DisplayUnits:
    """The units in which the user wants to see each quantity of a run, and the conversions to them."""

    si: dict[str, str]  # the unit of each field, and of the rate
    chosen: dict[str, Any]  # the user's unit, its size and its zero, for those and for "time" and "length"
    start: dt.datetime | None = None  # the date at t = 0
    flows: tuple[str, ...] = ()  # the names of boundaries and wells

    @classmethod
    def of(cls, summary: dict[str, Any]) -> Self:
        """Return the units that a run's summary records."""
        start = dt.datetime.fromisoformat(summary["start_date"]) if "start_date" in summary else None
        return cls(summary.get("units", {}), summary.get("shown_units", {}), start, tuple(summary.get("inflow", ())))

    @classmethod
    def for_problem(cls, problem: "Problem") -> Self:
        """Return the units that a case asks for."""
        return cls(problem.fields | {"rate": problem.physics.unit("rate")}, problem.output.units, problem.origin)

    def unit(self, quantity: str) -> str:
        """Return the name of the unit in which a quantity is shown."""
        usual = {"length": "m", "time": "s"} | self.si
        return str(self.chosen[quantity][0]) if quantity in self.chosen else usual.get(quantity, "")

    def value(self, quantity: str, value: Any) -> Any:
        """Convert a number, an array or a list from SI to the shown unit. None stays None."""
        if isinstance(value, list | tuple):
            return [self.value(quantity, item) for item in value]
        if quantity not in self.chosen or value is None:
            return value
        return Scale(*self.chosen[quantity][1:]).from_si(value)

    def difference(self, quantity: str, value: Any) -> Any:
        """Convert a difference, such as an error, which the zero of a gauge pressure does not shift."""
        return self.value(quantity, value) - self.value(quantity, 0.0) if value is not None else None

    def quantity(self, column: str) -> str:
        """Return the quantity in a column of the tables or at a dotted path of a summary, or "" if it is unknown."""
        words = column.split(".")
        if column in self.flows or words[0] == "inflow" or column == "budget.exchange":
            return "rate"
        if words[0] == "potential":
            return next(iter(self.si))
        if words[0] == "breakthrough":
            return CONCENTRATION
        if words[0] == "transport":
            return words[1] if words[1] in (CONCENTRATION, AGE) else ""
        if column == "time":
            return column
        names = [name for word in words[1:] for name in (word[:-2], word) if name in self.si]
        return names[-1] if names and words[0] != "errors" else ""

    def time_unit(self, seconds: float) -> tuple[str, float]:
        """Return the name and the size of the user's unit of time, or else of one that suits this duration."""
        suitable = next(((name, size) for name, size in _TIME_UNITS if seconds >= 3 * size), ("s", 1))
        name, size, *_ = self.chosen.get("time", suitable)
        return name, size

    def moment(self, seconds: float) -> str:
        """Return a time as text: a date if the run has dates, and otherwise a number with its unit."""
        if self.start and "time" not in self.chosen:
            return date_text(self.start, seconds)
        return f"t = {self.value('time', seconds):.6g} {self.unit('time')}"

    def summary(self, summary: dict[str, Any]) -> dict[str, Any]:
        """Return a copy of a summary with its flows, probes, ranges and errors converted.

        Times and amounts stay in SI.
        """
        shown = copy.deepcopy(summary)
        shown["units"] = {name: self.unit(name) for name in self.si} | {"amount": self.si["rate"].removesuffix("/s")}
        tables = [*shown["probes"].values(), shown.get("range", {})]
        for table in tables:
            table |= {name: self.value(name, value) for name, value in table.items()}
        shown["inflow"] = {name: self.value("rate", flow) for name, flow in shown["inflow"].items()}
        wells = shown.get("potential", {})
        shown["potential"] = {name: self.value(self.quantity("potential"), value) for name, value in wells.items()}
        if "exchange" in shown.get("budget", {}):
            shown["budget"]["exchange"] = self.value("rate", shown["budget"]["exchange"])
        for name in {CONCENTRATION, AGE} & set(transport := shown.get("transport", {})):
            transport[name] = {outlet: self.value(name, value) for outlet, value in transport[name].items()}
        for key, error in shown.get("accuracy", {}).items():
            shown["accuracy"][key] = self.difference("" if key.startswith("budget.t") else self.quantity(key), error)
        if "rmse" in shown:
            shown["rmse"] = self.difference(shown.get("rmse_of", ""), shown["rmse"])
        return shown

    def columns(self, table: "Columns", quantity: str = "") -> "Columns":
        """Return a table with its columns converted, all as one `quantity` if that is given. Times stay in seconds."""
        return {
            name: values if name == "time" else self.value(quantity or self.quantity(name), values)
            for name, values in table.items()
        }

    def piece(self, piece: "Piece") -> "Piece":
        """Return a piece of a frame with its coordinates and fields converted."""
        values = {name: self.value(name, values) for name, values in piece.values.items()}
        return replace(piece, points=self.value("length", piece.points), values=values)

    def landmarks(self, landmarks: "Landmarks") -> "Landmarks":
        """Return the landmarks with their coordinates converted."""
        kinds = vars(landmarks).items()
        return replace(
            landmarks, **{kind: {name: self.value("length", at) for name, at in items.items()} for kind, items in kinds}
        )
