"""What a figure shows, apart from how it is drawn."""

import itertools
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from darcyx.results.plots.axis import Axis


@dataclass(frozen=True, eq=False)
class Curve:
    """It breaks where a point is not finite. One with a label stands in the legend."""

    x: np.ndarray
    y: np.ndarray
    colour: str
    label: str = ""
    line: Literal["solid", "thin", "dashed"] | None = "solid"
    marker: Literal["dot", "ring", "cross"] | None = None


@dataclass(frozen=True, eq=False)
class Shading:
    """Values that fill a panel, the lowest row first; NaN stays blank."""

    values: np.ndarray
    bar: Axis
    colours: tuple[str, ...]  # evenly spaced along the bar; one for each name, if it has names


@dataclass(frozen=True, eq=False)
class Panel:
    title: str
    x: Axis
    y: Axis
    curves: list[Curve] = field(default_factory=list)
    shading: Shading | None = None
    to_scale: bool = False
    height: int = 360  # pixels, labels included


@dataclass(frozen=True, eq=False)
class Sheet:
    panels: list[Panel]
    columns: int
    width: int = 590  # of each panel

    @property
    def rows(self) -> list[tuple[Panel, ...]]:
        return list(itertools.batched(self.panels, self.columns))
