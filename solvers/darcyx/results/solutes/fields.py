"""The fields of the transport as UFL expressions, for the files and for users."""

from dataclasses import replace

import numpy as np
from dolfinx import fem

from darcyx.case.transport import CONCENTRATION, IMMOBILE_CONCENTRATION
from darcyx.models.outputs import DomainPart
from darcyx.models.transport.holders import IMMOBILE, MOBILE
from darcyx.transport.run import TransportRun


def source_of(field: str) -> tuple[str, str]:
    """Return the name of the tracer that has a field, and the compartment that the field is of."""
    return (CONCENTRATION, IMMOBILE) if field == IMMOBILE_CONCENTRATION else (field, MOBILE)


class SoluteFields:
    """Functions that hold the concentrations of one moment.

    Attributes:
        arrays: The concentrations that they hold, by the name of the tracer.
        part: The whole domain, with these fields.
    """

    def __init__(self, transport: TransportRun) -> None:
        self._transport, setting = transport, transport.setting
        self.functions = {name: fem.Function(setting.basis.space) for name in setting.transport.fields}
        fields = {name: setting.basis.scaled(function) for name, function in self.functions.items()}
        self.part = DomainPart(
            "solutes", setting.domain.mesh, setting.domain.cells, fields, dict.fromkeys(fields, setting.basis.degree)
        )
        self.arrays: dict[str, np.ndarray] = {}

    def added_to(self, part: DomainPart) -> DomainPart:
        """Return a part of the flow model with these fields beside its own, to be written at the same points."""
        degrees = dict.fromkeys(self.part.fields, max(part.degrees.values()))
        return replace(part, fields=part.fields | self.part.fields, degrees=part.degrees | degrees)

    def show(self, arrays: dict[str, np.ndarray]) -> None:
        """Put some tracers' concentrations into the functions. All ranks must call it."""
        self.arrays = self.arrays | arrays
        for name, function in self.functions.items():
            tracer, compartment = source_of(name)
            if tracer in arrays:
                holders = self._transport.tracers[tracer].model.holders
                values = holders.rows(arrays[tracer])[holders.of(compartment)].ravel()
                function.x.array[: values.size] = values
                function.x.scatter_forward()

    def in_pipes(self) -> dict[str, np.ndarray]:
        """Return the mean of each tracer along each link of the pipes. The first rank alone has true values."""
        setting, found = self._transport.setting, {}
        assert setting.flow.pipes is not None
        for name, entries in self.arrays.items():
            at_nodes = self._transport.tracers[name].model.holders.split(entries)[1]
            found[name] = setting.nodes.in_pipe_links(
                np.resize(at_nodes, len(setting.nodes)), len(setting.flow.pipes.links)
            )
        return found
