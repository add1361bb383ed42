"""The case that an output folder keeps, as its report shows it."""

import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

_LINE_LENGTH = 110
_ROOM_FOR_A_POINT = 20  # characters; an inner list starts a new line if less than this is left


@dataclass(frozen=True)
class StoredCase:
    """The text and the keys of a folder's case.toml. Both are empty if it has none."""

    folder: Path
    text: str
    keys: dict[str, Any]

    @classmethod
    def read(cls, folder: Path) -> Self:
        text = (folder / "case.toml").read_text(encoding="utf-8") if (folder / "case.toml").exists() else ""
        return cls(folder, text, tomllib.loads(text))

    def title(self, kind: str) -> str:
        """Return the case's title, or else one that names the model, the kind of study and the folder."""
        return self.keys.get("title") or f"{self.keys.get('model', 'darcyx')} {kind}: {self.folder.resolve().name}"

    @property
    def has_wells(self) -> bool:
        return any(key.lower() == "well" and wells for key, wells in self.keys.items())

    @property
    def compact_text(self) -> str:
        """Return the text with each list joined into few lines. `tomli_w` wrote each item on a line of its own.

        Only the line breaks between items change, so the text still describes the same case.
        """
        lines: list[str] = []
        depth = 0
        for line in self.text.split("\n"):
            item = line.strip()
            if not depth:
                lines.append(line)
            elif item.startswith("]"):
                lines[-1] = lines[-1].removesuffix(",") + item
                depth -= 1
            elif lines[-1].endswith("["):
                lines[-1] += item
            elif len(lines[-1]) + (_ROOM_FOR_A_POINT if item == "[" else len(item)) >= _LINE_LENGTH:
                lines.append(f"    {item}")
            else:
                lines[-1] += f" {item}"
            depth += item.endswith("[")
        return "\n".join(lines)
