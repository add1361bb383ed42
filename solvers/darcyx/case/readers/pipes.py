"""The reading of the [[pipe]] sections as one network, and the placing of boundaries and probes on it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from darcyx.case import formulas, schema
from darcyx.case.network import Network, Pipe
from darcyx.case.numbers import check_keys, sheet_of
from darcyx.case.problem import Point
from darcyx.case.readers.conditions import ConditionReader
from darcyx.case.readers.file_units import settle_unit
from darcyx.case.readers.lines import LineReader, names_a_column
from darcyx.case.units import Scale
from darcyx.formats.account import comma_list
from darcyx.formats.boxes import closest_on_segments
from darcyx.formats.errors import CaseError, blame
from darcyx.formats.surveys.survey import Survey
from darcyx.formats.surveys.tables import read_links, read_tables
from darcyx.formats.tables.layout import read_table
from darcyx.formats.text import find_file

_COINCIDENCE_TOLERANCE = 1e-3  # places closer than this fraction of a diameter coincide
_AMBIGUOUS_DIAMETERS = 3  # two places that both fit an `at` give a warning if they are more diameters apart than this
# A boundary or a probe further from a pipe than this fraction of the network's extent gives a warning.
_FAR_SHARE_OF_EXTENT = 0.05


class PipeReader:
    """Reads all pipes into one `network`, to which it adds nodes for the boundaries and probes on them."""

    def __init__(self, conditions: ConditionReader) -> None:
        self._conditions, self._values = conditions, conditions.values
        self._lines = LineReader(conditions)
        self._warnings = self._values.files.account("pipe", None).warnings
        sections = conditions.document.pipe
        names = [section.name or f"pipe{number + 1}" for number, section in enumerate(sections)]
        surveys = [self._read_survey(section, f"pipe.{name}") for name, section in zip(names, sections, strict=True)]
        pipes = [self._read_pipe(*given) for given in zip(names, sections, surveys, strict=True)]
        network = self._merged_network(pipes, surveys)
        network.check()
        self.network = network.with_ends_joined(self._warnings)
        self._stations = len(self.network.points)

    def _read_survey(self, section: schema.Pipe, key: str) -> Survey:
        """Return the stations and links of one pipe, in metres."""
        given = [name for name in ("path", "file", "nodes", "links") if getattr(section, name) is not None]
        if given not in (["path"], ["file"], ["nodes", "links"]):
            raise CaseError("needs one of `path`, `file`, or `nodes` and `links`", key)
        if section.layer is not None and section.file is None:
            raise CaseError("chooses a layer of a `file`, and there is none", f"{key}.layer")
        with blame(f"{key}.{given[0]}"):
            if section.path is not None:
                survey = self._lines.from_path(section.path, key)
            elif section.file is not None:
                survey = self._lines.from_file(section.file, section.layer, key)
            elif isinstance(section.nodes, list):
                survey = self._survey_from_lists(section, key)
            else:
                survey = self._survey_from_tables(section, key)
        points = survey.points
        if np.isinf(points).any() or np.isnan(points[:, :2]).any():
            raise CaseError("has coordinates that are not finite", key)
        if section.elevation is not None:
            heights = self._read_formula(section.elevation, f"{key}.elevation", "m")
            known = dict(zip("xyz", np.pad(points, ((0, 0), (0, 1))).T, strict=False))
            points = np.column_stack([points[:, :2], np.broadcast_to(formulas.evaluate(heights, known), len(points))])
        if (lacks_height := np.isnan(points[survey.links]).any(axis=(1, 2))).any():
            place = survey.place(int(lacks_height.argmax()))
            raise CaseError(
                f"{place} has a point without a height, but others have one; mend it, or give an `elevation`", key
            )
        survey = replace(survey, points=points)
        # Maps repeat vertices, and Survex gives legs of no length to stations that are equated.
        _check_lengths(survey, key, some_may_be_zero=section.file is not None)
        return survey

    def _survey_from_lists(self, section: schema.Pipe, key: str) -> Survey:
        """Return the stations and links that the case gives as lists."""
        points, rows = self._lines.points(section.nodes, f"{key}.nodes"), section.links
        if not (rows and isinstance(rows, list) and all(isinstance(row, list) and len(row) == 2 for row in rows)):
            raise CaseError("beside a list of nodes, must be a list of pairs, such as [[1, 2], [2, 3]]", f"{key}.links")
        first = 0 if any(0 in row for row in rows) else 1
        for row in rows:
            if not all(type(end) is int and first <= end < first + len(points) for end in row):
                raise CaseError(f"{row} names no station; there are {len(points)}, from {first}", f"{key}.links")
        return Survey(points, np.array(rows) - first, np.zeros(len(rows), dtype=int), lambda _: "it")

    def _survey_from_tables(self, section: schema.Pipe, key: str) -> Survey:
        """Return the stations and links that the case gives as two files."""
        values, tables, accounts, unit = self._values, [], [], None
        for name, read in (("nodes", read_table), ("links", read_links)):
            with blame(f"{key}.{name}"):
                raw = getattr(section, name)
                table = values.table(raw if isinstance(raw, Mapping) else {"file": raw})
                check_keys(table, "file", "sheet", *["unit"] * (name == "nodes"))
                path, unit = find_file(table.get("file", ""), values.folder), table.get("unit", unit)
                tables.append(read(path, sheet_of(table)))
                accounts.append(values.files.account(f"{key}.{name}", path))
        with blame(key):
            survey = read_tables(tables[0], tables[1], *accounts)
        usual = Scale(values.length)
        sizes = [settle_unit(unit, "unit", "m", hints, False, accounts[0], usual=usual).size for hints in survey.hints]
        return replace(survey, points=survey.points * sizes)

    def _read_pipe(self, name: str, section: schema.Pipe, survey: Survey) -> Pipe:
        units = {"diameter": "m", "roughness": "m", "wall_conductance": self._conditions.physics.unit("conductance")}
        found = {
            what: self._read_property(getattr(section, what), f"pipe.{name}.{what}", unit, survey)
            for what, unit in units.items()
        }
        if found["diameter"] is None:
            columns = f", or {{ column = … }} for one of: {comma_list([c.title for c in survey.columns])}"
            raise CaseError("is missing; give a value" + columns * bool(survey.columns), f"pipe.{name}.diameter")
        if found["roughness"] is None:
            self._conditions.notes.append(f"pipe.{name} has no roughness, so it is taken as smooth")
        defaults = {"roughness": 0.0, "wall_conductance": math.inf}
        properties = {
            what: np.full(len(survey.links), defaults[what]) if item is None else item for what, item in found.items()
        }
        return Pipe(name, properties | {"tortuosity": self._tortuosity(section, f"pipe.{name}", survey)})

    def _tortuosity(self, section: schema.Pipe, key: str, survey: Survey) -> np.ndarray:
        """Return each link's true length over its straight length, which is 1 unless a table of links gives lengths."""
        lengths = self._read_property(None, f"{key}.length", "m", survey) if section.links else None
        if lengths is None:
            return np.ones(len(survey.links))
        ratios = lengths / np.linalg.norm(np.diff(survey.points[survey.links], axis=1)[:, 0], axis=1)
        if not (valid := ratios > 0.5).all():  # rounding may leave a length a little short
            raise CaseError(f"{survey.place(int(valid.argmin()))}: its length is less than its stations lie apart", key)
        return np.asarray(ratios)

    def _read_formula(self, raw: Any, key: str, unit: str) -> formulas.Node:
        value = self._values.scalar(raw, key, unit)
        if not isinstance(value.content, formulas.Node) or "t" in value.variables:
            raise CaseError("must be a number, or a formula in x, y and z", key)
        return value.content

    def _read_property(self, raw: Any, key: str, unit: str, survey: Survey) -> Any:
        """Return a property of a pipe as a formula or as a value for each link, or None if it is not given."""
        if isinstance(raw, list):
            if len(raw) != len(survey.links):
                raise CaseError(f"has {len(raw)} values, but the pipe has {len(survey.links)} link(s)", key)
            return np.array([self._values.number(item, f"{key}.{i}", unit) for i, item in enumerate(raw)])
        if raw is None or names_a_column(raw):
            return self._lines.column(raw, key, unit, survey)
        with blame(key):
            return self._read_formula(raw, key, unit)

    def _merged_network(self, pipes: list[Pipe], surveys: list[Survey]) -> Network:
        """Return all pipes as one network, with coincident stations merged and repeated links left out."""
        widths = [survey.points.shape[1] for survey in surveys]
        if len(set(widths)) > 1:
            raise CaseError("has no heights, but another pipe has; give it an `elevation`", pipes[widths.index(2)].key)
        links, owners, nodes, lines = [], [], 0, 0
        for number, survey in enumerate(surveys):
            count = len(survey.links)
            links.append(survey.links + nodes)
            owners.append(np.column_stack([np.full(count, number), np.arange(count), survey.lines + lines]))
            nodes, lines = nodes + len(survey.points), lines + survey.lines.max() + 1
        points = np.pad(np.vstack([survey.points for survey in surveys]), ((0, 0), (0, 3 - widths[0])))
        given = Network(pipes, points, widths[0] == 3, np.vstack(links), np.vstack(owners))
        network = given.merged()
        if repeats := np.count_nonzero(given.lengths) - len(network.links):
            self._conditions.notes.append(f"{repeats} link(s) of the pipes repeat another, and are left out")
        if parallel := network.parallel_count:
            self._conditions.notes.append(
                f"{parallel} link(s) join the same stations as a link with other properties, as parallel conduits"
            )
        return network

    def node_at(self, at: Point, key: str, pipe: int | None = None) -> int:
        """Return the node for a boundary or a probe, and add it to the network if need be.

        A point within a pipe gets a node there. Any other takes the nearest station, or the nearest place on `pipe`.
        """
        network = self.network
        if len(at) not in (2, 3):
            raise CaseError("needs the coordinates x, y and perhaps z", f"{key}.at")
        point = np.array(at[: 2 + network.has_heights])
        among = np.flatnonzero(network.owners[:, 0] == pipe) if pipe is not None else np.arange(len(network.links))
        links, along, diameters = self._candidate_places(point, among)
        places = network.points[network.links[links, 0]] + along[:, None] * network.spans[links]
        best, distances = _nearest_place(point, places, diameters)
        diameter = diameters[best]
        if pipe is not None or distances[best] <= diameter:
            self.network, (node,) = network.with_nodes(links[[best]], along[[best]], _COINCIDENCE_TOLERANCE * diameter)
            slack = diameter / 2 if distances[best] <= diameter else _COINCIDENCE_TOLERANCE * diameter
        else:
            places, slack = network.points[: self._stations], _COINCIDENCE_TOLERANCE * diameter
            node, distances = _nearest_place(point, places, np.full(len(places), diameter))
            best = node
        if distances[best] > diameter:
            remark = f"{key} is taken at {network.place(places[best])}, {distances[best]:.3g} m from its `at`"
            is_far = distances[best] > _FAR_SHARE_OF_EXTENT * np.ptp(network.points, axis=0).max()
            (self._warnings if is_far else self._conditions.notes).append(remark)
        rivals = places[distances <= distances[best] + slack]
        if (gaps := np.linalg.norm(rivals - places[best], axis=1)).max() > _AMBIGUOUS_DIAMETERS * diameter:
            cure = "give its height too" if point.size == 2 and network.has_heights else "move it to the one you mean"
            self._warnings.append(
                f"{key}.at fits both {network.place(places[best])} and {network.place(rivals[gaps.argmax()])} of the"
                f" pipes, and is taken at the first; {cure}"
            )
        return int(node)

    def _candidate_places(self, point: np.ndarray, among: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return places that may be meant by a point, each as a link, the way along it, and its diameter.

        Those are the closest place on each link, and both ends of a link that is a shaft to a point in plan.
        """
        network = self.network
        ends, diameters = network.points[network.links[among], : point.size], network.values("diameter")[among]
        shafts = np.flatnonzero(np.linalg.norm(ends[:, 1] - ends[:, 0], axis=1) <= diameters)
        chosen = np.append(np.arange(among.size), shafts.repeat(2))
        along = np.append(closest_on_segments(point, ends)[0], np.tile([0, 1], shafts.size))
        return among[chosen], along, diameters[chosen]


def _nearest_place(point: np.ndarray, places: np.ndarray, diameters: np.ndarray) -> tuple[int, np.ndarray]:
    """Return which place is nearest to a point, and the distances of all.

    Of places that are equally near it takes the highest, and then the widest, so the order of the input does not count.
    """
    distances = np.linalg.norm(places[:, : point.size] - point, axis=1)
    is_farther = distances > distances.min() + 1e-3 * _COINCIDENCE_TOLERANCE * diameters
    x, y, z = np.round(places, 6).T
    return int(np.lexsort((y, x, -diameters, -z, is_farther))[0]), distances


def _check_lengths(survey: Survey, key: str, some_may_be_zero: bool) -> None:
    """Raise a CaseError for links of zero length. If `some_may_be_zero`, do so only if all links are."""
    starts, ends = survey.points[survey.links.T]
    is_zero = (starts == ends).all(axis=1)
    if is_zero.all() and some_may_be_zero:
        raise CaseError("has no link of any length", key)
    if is_zero.any() and not some_may_be_zero:
        link = int(is_zero.argmax())
        place = ", ".join(f"{x:.9g}" for x in starts[link])
        raise CaseError(f"{survey.place(link)} has a link of zero length, at ({place}) m", key)
