"""The places of a run's wells, probes and named boundaries, which its pictures mark."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from darcyx.results.files import read_json, write_text
from darcyx.results.folder import FORMAT

type Points = list[list[float]]  # three coordinates each


@dataclass(frozen=True)
class Landmarks:
    """The content of landmarks.json, by the name of each well, probe or boundary, in metres."""

    wells: dict[str, Points] = field(default_factory=dict)  # the two ends of each screen
    probes: dict[str, list[float]] = field(default_factory=dict)
    boundaries: dict[str, list[Points]] = field(default_factory=dict)  # the vertices of each facet
    axes: dict[str, list[float]] = field(default_factory=dict)  # x and y of the well of an axisymmetric run
    pipe_ends: dict[str, list[float]] = field(default_factory=dict)  # sinkholes and springs

    def write(self, folder: Path) -> None:
        write_text(folder / "landmarks.json", json.dumps({"format": FORMAT} | vars(self)))

    @classmethod
    def read(cls, folder: Path) -> Self:
        """Return the landmarks of a run folder. They are empty for a folder of an earlier release, which has none."""
        path = folder / "landmarks.json"
        stored = read_json(path, FORMAT) if path.exists() else {}
        return cls(**{name: stored.get(name, {}) for name in ("wells", "probes", "boundaries", "axes", "pipe_ends")})
