"""The nodes of a model: wells and vessels as the case describes them, and their place in the budget."""

import math
from collections.abc import Callable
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
        self.faces: dict[int, np.ndarray] = {}  # by node, outer facets that have the potential of its wall
        self.anchored: list[np.ndarray] = []  # cells whose level a node fixes

    def __len__(self) -> int:
        return len(self._nodes)

    def _now(self, value: Value, scale: float = 1.0) -> Callable[[], float]:
        return lambda: scale * value.at_time(self._model.values.now)

    def _potential(self, kind: str, value: Value, height: float) -> Callable[[], float]:
        return lambda: float(self._model.fluid.potential_at(kind, np.array(self._now(value)()), height))

    def _add(self, node: Node, junction: Junction, cells: np.ndarray, start: Start) -> None:
        index = len(self._nodes)
        self._nodes.append(node)
        self._junctions.append(junction)
        self._starts.append(start)
        self._model.flows[node.name].append(lambda: self._model.nodes.inflow(index))
        if node.rate is None or node.capacity:
            self.anchored.append(cells)

    def add_well(self, well: Well, junction: Junction, cells: np.ndarray, sizes: np.ndarray, height: float) -> None:
        model, thickness = self._model, self._model.domain.thickness
        name, given_rate = model.problem.physics.potential, well.kind == "rate"
        for value in filter(None, (well.value, well.limit)):
            model.values.scalar(value, cells)  # which checks it, and has the steps follow it
        level: Callable[[], float] | None = None
        direction = self._direction(well.value) if well.limit else -1
        if not given_rate or well.limit:
            level = self._potential(name if given_rate else well.kind, well.limit or well.value, height)
        elif model.fluid.is_gas and well.radius:
            level = _zero  # vacuum
        node = Node(
            well.name,
            well.key,
            height,
            self._now(well.value, 1 / thickness) if given_rate else None,
            level,
            direction * (level is not None),
            given_rate and level is _zero,
            self._capacity(well, cells, sizes) / thickness if model.transient else 0.0,
            well.quadratic_loss * thickness**2,
            is_timed=given_rate and "t" in well.value.variables,
            floor=model.lowest_level(cells) if given_rate else -math.inf,
        )
        self._add(node, junction, cells, partial(self._start_of_well, well, cells, sizes, height))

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

    def _direction(self, rate: Value) -> int:
        """Of a well's first rate that is not zero: a limit is a floor for a producer, and a ceiling for an injector."""
        timing = self._model.problem.timing
        times = np.linspace(timing.start, timing.end, _SAMPLES) if timing else [0.0]
        rates = rate.content.values if isinstance(rate.content, Series) else map(rate.at_time, times)
        return next((int(math.copysign(1, value)) for value in rates if value), -1)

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
