"""The data files of a case, with what was understood of each."""

import itertools
from dataclasses import dataclass, field
from pathlib import Path

from darcyx.formats.account import Account, listed
from darcyx.formats.coordinates import System
from darcyx.formats.grid import Grid
from darcyx.formats.stages import announce


@dataclass
class Files:
    uses: list[tuple[str, Path | None, Account]] = field(default_factory=list)  # by key; no path for lists in the case
    systems: dict[str, System] = field(default_factory=dict)  # by the file's name
    grids: dict[str, Grid] = field(default_factory=dict)  # by the key and what it says

    def account(self, key: str, path: Path | None) -> Account:
        if path:
            announce(f"reading {path.name}")
        self.uses.append((key, path, Account()))
        return self.uses[-1][2]

    def notes(self) -> list[str]:
        """A part of a file is skipped only if no key uses it."""
        notes = [note for *_, account in self.uses for note in account.notes]
        for path in dict.fromkeys(path for _, path, _ in self.uses if path):
            first, *others = (account.skipped for _, used, account in self.uses if used == path)
            if skipped := [part for part in first if all(part in other for other in others)]:
                notes.append(f"not used in {path.name}: {listed(skipped, 40)}")
        return list(dict.fromkeys(notes))

    def warnings(self) -> list[str]:
        found = [warning for *_, account in self.uses for warning in account.warnings]
        codes = {system.code: name for name, system in self.systems.items() if system.code}
        for (code, name), (other_code, other) in itertools.pairwise(codes.items()):
            found.append(f"{name} is in EPSG:{code} and {other} in EPSG:{other_code}, but nothing is reprojected")
        return list(dict.fromkeys(found))
