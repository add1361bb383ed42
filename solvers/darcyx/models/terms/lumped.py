"""The nodes of a model: wells and vessels as the case describes them, and their place in the budget."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from darcyx.assembly.integrals import at_centres
from darcyx.assembly.parallel import total
from darcyx.case.problem import Boundary, Well
from darcyx.case.values import Series, Value
from darcyx.formats.errors import CaseError
from darcyx.models.protocol import Junction
from darcyx.models.terms.nodes import Node, Nodes
from darcyx.models.terms.rock import GRAVITY

if TYPE_CHECKING:
    from darcyx.models.base import Model

_SAMPLES = 1000  # of a rate in time, for its sign


type Start = Callable[[float | None], float]  # a potential, from that in a steady start if there is one


def _zero() -> float:
    return 0.0


class Lumps:
    """Collects the nodes while a model is built. Each lies beside some `cells` of this rank, of given `sizes`."""

    def __init__(self, model: "Model") -> None:
        self._model = model
        self._nodes: list[Node] = []
        self._junctions: list[Junction] = []
        self._starts: list[Start] = []
        self.numbers: dict[str, int] = {}  # of the nodes, by their names
        self.cells: list[np.ndarray] = []  # that each node exchanges water with
        self.faces: dict[int, np.ndarray] = {}  # by node, outer facets that have the potential of its wall
        self.anchored: list[np.ndarray] = []  # cells whose level a node fixes

    def __len__(self) -> int:
        return len(self._nodes)

    def _now(self, value: Value, scale: float = 1.0) -> Callable[[], float]:
        return lambda: scale * value.at_time(self._model.values.now)

    def _potential(
        self, kind: str, value: Value, height: float, shift: Callable[[], float] = _zero
    ) -> Callable[[], float]:
        return lambda: float(self._model.fluid.potential_at(kind, np.array(self._now(value)()), height)) + shift()

    def _add(self, node: Node, junction: Junction, cells: np.ndarray, start: Start) -> int:
        index = self.numbers[node.name] = len(self._nodes)
        self._nodes.append(node)
        self._junctions.append(junction)
        self._starts.append(start)
        self.cells.append(cells)
        self._model.flows[node.name].append(lambda: self._model.nodes.inflow(index))
        if node.rate is None or node.capacity:
            self.anchored.append(cells)
        return index

    def add_well(self, well: Well, junction: Junction, cells: np.ndarray, sizes: np.ndarray, height: float) -> None:
        model, thickness = self._model, self._model.domain.thickness
        node = Node(
            well.name,
            well.key,
            height,
            capacity=self._capacity(well, cells, sizes) / thickness if model.transient else 0.0,
            loss=well.quadratic_loss * thickness**2,
        )
        if well.kind == "rate":
            node = self._with_rate(node, well.value, well.limit, cells, model.lowest_level(cells))
        else:
            model.values.scalar(well.value, cells)  # which checks it, and has the steps follow it
            node = replace(node, level=self._potential(well.kind, well.value, height))
        if model.fluid.is_gas and node.rate and not node.floor:
            node = replace(node, floor=_zero, must_deliver=True)  # at vacuum
        self._add(node, junction, cells, partial(self._start_of_well, well, cells, sizes, height))

    def add_pump(
        self, node: Node, rate: Value, limit: tuple[Value, ...], cells: np.ndarray, start: Callable[[], float]
    ) -> int:
        """Add a node that meets nothing but conduits, and return its number. Its data are checked in these cells."""
        node = self._with_rate(node, rate, limit, cells, node.dry_level)
        return self._add(node, Junction(None), cells[:0], lambda steady: start() if steady is None else steady)

    def deepen(self, name: str, dry_level: float) -> None:
        """Let a well draw water down to this potential, if that lies below the aquifer's base at the well."""
        node = self._nodes[self.numbers[name]]
        self._nodes[self.numbers[name]] = replace(node, dry_level=min(node.dry_level, dry_level))

    def _with_rate(self, node: Node, rate: Value, limit: tuple[Value, ...], cells: np.ndarray, dry: float) -> Node:
        model, name = self._model, self._model.problem.physics.potential
        for value in (rate, *limit):
            model.values.scalar(value, cells)  # which checks it, and has the steps follow it
        levels: list[Callable[[], float] | None]
        levels = [self._potential(name, value, node.height, node.shift or _zero) for value in limit] or [None, None]
        if len(limit) == 1:
            levels = [levels[0], None] if self._is_floor(node, rate, limit[0], cells) else [None, levels[0]]
        return replace(
            node,
            rate=self._now(rate, 1 / model.domain.thickness),
            floor=levels[0],
            ceiling=levels[1],
            is_timed="t" in rate.variables,
            dry_level=dry,
        )

    def add_vessel(self, boundary: Boundary, junction: Junction, cells: np.ndarray, height: float) -> None:
        """For a steady start, it is held at its pressure."""
        model, key = self._model, f"boundary.{boundary.name}"
        assert boundary.value is not None and boundary.volume is not None
        level = self._potential(boundary.kind, boundary.value, height)
        node = Node(boundary.name, key, height, level=level, is_inside=False)
        if model.transient:
            capacity = self._of_volume(boundary.volume, cells, np.ones(cells.size), f"{key}.volume")
            node = Node(boundary.name, key, height, _zero, capacity=capacity / model.domain.thickness, is_inside=False)
        self._add(node, junction, cells, lambda _: level())

    def signs_of(self, rate: Value) -> list[int]:
        """Return the signs that a rate takes during the run, in the order in which they first appear."""
        timing = self._model.problem.timing
        times = np.linspace(timing.start, timing.end, _SAMPLES) if timing and rate.variables else [0.0]
        rates = rate.content.values if isinstance(rate.content, Series) else map(rate.at_time, times)
        return list(dict.fromkeys(int(math.copysign(1, value)) for value in rates if value))

    def _is_floor(self, node: Node, rate: Value, limit: Value, cells: np.ndarray) -> bool:
        """Return whether a single limit is a floor for drawing water, and not a ceiling for injecting it.

        For a rate of both signs, it is a floor if it lies below the level at the start.
        """
        model, signs = self._model, self.signs_of(rate) or [-1]
        if len(signs) == 1:
            return signs[0] < 0
        name, start = model.problem.physics.potential, model.middle_level(cells) or 0.0
        level = model.fluid.level(name, np.array(limit.at_time(model.values.start)), node.height)
        is_floor = bool(level < start if level != start else signs[0] < 0)
        word, side, free = ("floor", "below", "injection") if is_floor else ("ceiling", "above", "pumping")
        remark = f"{limit.key} is taken as a {word}, and its {free} has no limit; give [floor, ceiling] for both"
        if is_floor == (signs[0] < 0):
            model.domain.note(remark)
        else:
            model.cautions.append(f"{remark}. It lies {side} the {name} at the start, and would shut the first rate")
        return is_floor

    def _mean(self, expression: object, cells: np.ndarray, sizes: np.ndarray) -> float:
        domain = self._model.domain
        weighted, size = total(domain.comm, [sizes @ at_centres(domain, expression, cells), sizes.sum()])
        return float(weighted / size)

    def _of_volume(self, volume: float, cells: np.ndarray, sizes: np.ndarray, key: str) -> float:
        """What it stores for each unit of density or of pressure."""
        model = self._model
        if model.problem.physics.amount == "kg":
            return volume
        if "compressibility" not in model.material:
            raise CaseError("needs a gas, or a liquid with `material.compressibility`", key)
        return volume * self._mean(model.material["compressibility"], cells, sizes)

    def _capacity(self, well: Well, cells: np.ndarray, sizes: np.ndarray) -> float:
        model = self._model
        if well.volume:
            return self._of_volume(well.volume, cells, sizes, f"{well.key}.volume")
        area = math.pi * (well.casing_radius or 0.0) ** 2
        if not area or model.problem.physics.potential == "head":
            return area
        if "density" not in model.material:
            raise CaseError(
                "is for a free level of liquid, and in pressure needs `material.density`; a closed bore takes `volume`",
                f"{well.key}.casing_radius",
            )
        gravity = next((value.number for _, value in model.problem.materials.get("gravity", ())), None) or GRAVITY
        return area / (gravity * self._mean(model.material["density"], cells, sizes))

    def _start_of_well(
        self, well: Well, cells: np.ndarray, sizes: np.ndarray, height: float, around: float | None
    ) -> float:
        """That of the rock round it, and its slug."""
        model, name = self._model, self._model.problem.physics.potential
        if around is None:
            around = self._mean(model.fluid.potential(name, model.parts[0].fields[name]), cells, sizes)
        value = model.fluid.fields_at(np.array(around), height)[name]
        return float(model.fluid.potential_at(name, value + well.slug, height)) if well.slug else around

    def nodes(self) -> Nodes:
        return Nodes(self._model.values, self._model.fluid, self._nodes, self._junctions)

    def starts(self, steady: np.ndarray | None = None) -> np.ndarray:
        """The potentials at the start, once the rock has its own."""
        return np.array([start(None if steady is None else steady[i]) for i, start in enumerate(self._starts)])
