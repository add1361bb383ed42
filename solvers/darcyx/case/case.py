"""A case: its keys as the user wrote them, overrides by dotted path, and the copy that a run keeps."""

import copy
import datetime as dt
import functools
import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from darcyx.case import schema
from darcyx.formats.errors import CaseError, blame, suggest
from darcyx.formats.text import find_file, read_text

if TYPE_CHECKING:
    from darcyx.case.problem import Problem
    from darcyx.formats.grid import Grid


class Case:
    """A problem to solve, with the sections and keys of a case file.

    Make one with `darcyx.load` or `Case.from_dict`. A case never changes; `with_values` returns a new one.

    Attributes:
        path: The file that the case was read from, or None.
    """

    def __init__(self, data: Mapping[str, Any], folder: Path, path: Path | None = None) -> None:
        self.path = path
        self._data, self._folder = _plain_copy(data), folder
        with blame(file=path):
            self._document = schema.validate(self._data)

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], folder: str | os.PathLike[str] = ".") -> "Case":
        """Return the case that nested dictionaries describe.

        Args:
            data: The sections and keys of a case file. A bare number is in SI units, and a text such as "9 m/d" names
                its unit.
            folder: The folder that the paths of data files are relative to.

        Raises:
            CaseError: If a key is unknown or has the wrong type. Units and files are checked when the case is run.
        """
        return cls(data, Path(folder).resolve())

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the case's sections and keys as nested dictionaries, with the values as they
        were written.
        """
        return dict(_plain_copy(self._data))

    def with_values(self, values: Mapping[str, Any]) -> "Case":
        """Return a copy of the case with some keys changed.

        Args:
            values: The new values by dotted path, such as {"well.pump.rate": "-5 L/s"}. A value of None removes its
                key.
        """
        with blame(file=self.path):
            return Case(_with_overrides(self._data, values), self._folder, self.path)

    @functools.cached_property
    def _problem(self) -> "Problem":
        # Loads NumPy, which a mistake in the schema need not wait for.
        from darcyx.case.readers.problem import read_problem

        with blame(file=self.path):
            return read_problem(self._document, self._folder)

    def __repr__(self) -> str:
        return f"<Case {self._document.model} from {self.path or 'a dict'}>"


def problem_of(case: Case) -> "Problem":
    """Return a case as it was understood: checked, in SI units, and with its data files read on the first call."""
    return case._problem


def document_of(case: Case) -> schema.Document:
    """Return a case's sections as they were written, after only their keys and types have been checked."""
    return case._document


def problem_with_grids(case: Case, grids: Mapping[str, "Grid"]) -> "Problem":
    """Return a case's problem without reading these gridded data, which another rank has read, unless it has them."""
    from darcyx.case.readers.problem import read_problem

    if "_problem" in vars(case):
        return case._problem
    with blame(file=case.path):
        return read_problem(case._document, case._folder, grids)


def with_problem(case: Case, problem: "Problem") -> Case:
    """Return the case with a problem that no keys could give, such as one on a refined mesh."""
    changed = copy.copy(case)
    changed._problem = problem
    return changed


def load(path: str | os.PathLike[str], values: Mapping[str, Any] | None = None) -> Case:
    """Read a case file.

    Args:
        path: The TOML file. The paths of its data files are relative to its folder.
        values: Keys to change, by dotted path, as for `Case.with_values`.

    Returns:
        The case, ready for `run`, `Simulation`, `sweep`, `fit` or `converge`.

    Raises:
        CaseError: If the file cannot be read, or a key is unknown or has the wrong type.
    """
    path = Path(path)
    text = read_text(path)
    with blame(file=path):
        try:
            data = tomllib.loads(text)
        except (tomllib.TOMLDecodeError, RecursionError, ValueError) as error:
            data = _forgiving_toml(text, error)
        return Case(_with_overrides(data, values or {}), path.resolve().parent, path)


def _forgiving_toml(text: str, error: Exception) -> dict[str, Any]:
    """Parse TOML that has Fortran's or Python's numbers and booleans, or typeset quotes; or else explain the error."""

    def mend(found: re.Match[str]) -> str:
        word = found[0]
        if word[0] in "\"'#":
            return word
        return word.lower() if word[0].isalpha() else repr(float(word.lower().replace("d", "e")))

    straight = text.translate(str.maketrans("“”‘’", "\"\"''"))
    numbers = r"(?:\d+\.?\d*|\.\d+)d[-+]?\d+|(?:\.\d+|\d+\.)(?:e[-+]?\d+)?"
    words = rf"(?<![\w.])(?:true|false|{numbers})(?![\w.])(?!\s*=)"
    try:
        return tomllib.loads(re.sub(rf"""(?i)"(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*|{words}""", mend, straight))
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        place = re.search(r"line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
    hint = ""
    if re.search(r"=\s*-?\d+,\d", line):
        hint = "; write decimals with a point"
    elif re.search(r"=\s*[-.\de]*\s*[A-Za-z]", line):
        hint = '; text, formulas and numbers with a unit need quotes, like "9 m/d"'
    elif "\\" in line:
        hint = "; write paths with /"
    raise CaseError(f"not valid TOML: {error}" + (f" in `{line[:80]}`" if line else "") + hint)


def parse_setting(text: str) -> Any:
    """Return a value from the command line, parsed as TOML if possible and otherwise kept as text."""
    try:
        return _plain_copy(tomllib.loads(f"value = {text}")["value"])
    except (tomllib.TOMLDecodeError, RecursionError, ValueError):
        return text.strip()


def _plain_copy(item: Any) -> Any:
    """Return a deep copy made of plain dicts, lists, numbers and text. Dates become text, and functions are kept."""
    if isinstance(item, Mapping):
        return {str(key): _plain_copy(inner) for key, inner in item.items() if inner is not None}
    if isinstance(item, list | tuple):
        return [_plain_copy(inner) for inner in item]
    if isinstance(item, Path):
        return str(item)
    if isinstance(item, dt.date | dt.time):
        return item.isoformat()
    if isinstance(item, dt.timedelta):
        return f"{item.total_seconds()!r} s"
    if getattr(getattr(item, "dtype", None), "kind", "") == "M":  # NumPy's dates; nanoseconds would become integers
        return _plain_copy(item.astype("datetime64[us]").tolist())
    return item.tolist() if hasattr(item, "tolist") else item


def _split_path(path: str) -> list[str]:
    """Split a dotted path into its keys."""
    parts = re.findall(r"""\"([^"]*)"|'([^']*)'|([^.\[\]]+)""", path.strip())
    if not parts:
        raise CaseError("a key is needed, such as time.steps")
    return ["".join(part) for part in parts]


def _key_or_index(container: Any, step: str, path: str) -> Any:
    """Return the key or index that one step of a path names. Wells, pipes and probes go by name, or by index from 0."""
    if isinstance(container, dict):
        alike = [key for key in container if key.lower() == step.lower()]
        return alike[0] if step not in container and len(alike) == 1 and not path.startswith("parameters") else step
    if not isinstance(container, list):
        raise CaseError(f"cannot look for '{step}' in the single value {container!r}", path)
    names = [str(item.get("name", i)) if isinstance(item, dict) else str(i) for i, item in enumerate(container)]
    if step in names:
        return names.index(step)
    if step.isdigit() and int(step) < len(container):
        return int(step)
    raise CaseError(f"there is no entry '{step}'; {suggest(step, names)}", path)


def lookup(data: Any, path: str) -> Any:
    """Return the content of the key at a dotted path, as it was written."""
    for step in _split_path(path):
        slot = _key_or_index(data, step, path)
        if isinstance(data, dict) and slot not in data:
            raise CaseError(f"is not in the case; {suggest(step, data)}", path)
        data = data[slot]
    return data


# Setting one of these takes the place of the other.
_EXCLUSIVE_KEYS = {"time": {"step", "steps"}, "transport.time": {"step", "steps"}, "output": {"every", "times"}}


def _with_overrides(data: Mapping[str, Any], values: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a case's data with these values set by dotted path."""
    result = _plain_copy(data)
    for path, value in values.items():
        *tables, last = _split_path(path)
        container = result
        for step in tables:
            slot = _key_or_index(container, step, path)
            container = container.setdefault(slot, {}) if isinstance(container, dict) else container[slot]
        slot = _key_or_index(container, last, path)
        if (
            tables == ["parameters"]
            and slot not in container
            and not re.search(rf"\b{re.escape(last)}\b", f"{data}{list(values.values())}")
        ):
            raise CaseError(f"no formula uses this parameter; {suggest(last, container)}", path)
        if value is not None and last in (rivals := _EXCLUSIVE_KEYS.get(".".join(tables), set())):
            for rival in rivals - {last}:
                container.pop(_key_or_index(container, rival, path), None)
        container[slot] = _plain_copy(value)
    return dict(_plain_copy(result))


def portable_data(case: Case) -> dict[str, Any]:
    """Return a case's data with absolute paths, and with Python objects replaced by their names, for
    saving anywhere.
    """

    def visit(item: Any, key: str) -> Any:
        if isinstance(item, dict):
            return {name: visit(inner, name) for name, inner in item.items()}
        if isinstance(item, list):
            return [visit(inner, "") for inner in item]
        if type(item).__module__.startswith("dolfinx."):
            return f"<DOLFINx {type(item).__name__}>"
        if callable(item):
            return f"<Python function {getattr(item, '__name__', type(item).__name__)}>"
        if key.lower() in ("nodes", "links") and isinstance(item, str):
            return visit({"file": item}, key)
        if key.lower() == "file" and isinstance(item, str):
            with blame(file=case.path):
                return str(find_file(item, case._folder))
        return item

    return {"format": schema.FORMAT} | {
        name: item if name.lower() in ("parameters", "regions") else visit(item, name)
        for name, item in case._data.items()
    }
