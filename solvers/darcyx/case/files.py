"""The record of the data files that a case uses, and of how each was understood."""

from dataclasses import dataclass, field
from pathlib import Path

from darcyx.formats.account import Account, comma_list
from darcyx.formats.grid import Grid
from darcyx.formats.maps.placement import Maps
from darcyx.formats.stages import announce_stage


@dataclass
class Files:
    """The data files that a case has read, with the notes and warnings that reading them gave."""

    # Each key, its file (None for data in the case itself), and how it was read.
    uses: list[tuple[str, Path | None, Account]] = field(default_factory=list)
    maps: Maps = field(default_factory=Maps)
    grids: dict[str, Grid] = field(default_factory=dict)  # the grids read so far, by their key and its content

    def account(self, key: str, path: Path | None) -> Account:
        """Record that a key uses a file, and return the account in which its reader notes what it understood."""
        if path:
            announce_stage(f"reading {path.name}")
        self.uses.append((key, path, Account()))
        return self.uses[-1][2]

    def notes(self) -> list[str]:
        """Return the readers' notes, and list the parts of each file that no key uses."""
        notes = [note for *_, account in self.uses for note in account.notes]
        for path in dict.fromkeys(path for _, path, _ in self.uses if path):
            first, *others = (account.skipped for _, used, account in self.uses if used == path)
            if skipped := [part for part in first if all(part in other for other in others)]:
                notes.append(f"not used in {path.name}: {comma_list(skipped, 40)}")
        return list(dict.fromkeys(notes))

    def warnings(self) -> list[str]:
        """Return the readers' warnings."""
        return list(dict.fromkeys(warning for *_, account in self.uses for warning in account.warnings))
