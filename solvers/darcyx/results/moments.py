"""The fields of an earlier step, evaluated only when a user asks for them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dolfinx import fem

from darcyx.models.discretisations.model import Model
from darcyx.numerics.time.loop import TimeLoop
from darcyx.results.fields import Functions

if TYPE_CHECKING:
    from darcyx.results.solutes.fields import SoluteFields


class StoredState:
    """The state, the time and the datum that a time loop has at present, kept so that they can be restored later."""

    def __init__(self, model: Model, loop: TimeLoop, solutes: "SoluteFields | None" = None) -> None:
        self._model, self._loop, self._solutes = model, loop, solutes
        self._concentrations = solutes.arrays if solutes else {}
        self._state, self._time, self._datum = loop.state, loop.time, float(model.datum.value)

    def restore(self) -> None:
        """Put the kept state, time and datum back into the model."""
        self._model.datum.value = self._datum
        self._loop.newton.system.write(self._state)
        self._model.values.set_time(self._time)
        if self._solutes:
            self._solutes.show(self._concentrations)

    @contextmanager
    def revisited(self) -> Iterator[None]:
        """Restore this moment for the duration of a block, and the present one afterwards."""
        present = StoredState(self._model, self._loop, self._solutes)
        self.restore()
        try:
            yield
        finally:
            present.restore()


class Fields(Mapping[str, fem.Function]):
    """The fields of one moment by name, each of which is made into a DOLFINx function on first use."""

    def __init__(self, functions: Functions, moment: StoredState) -> None:
        self._functions, self._moment = functions, moment
        self._made: dict[str, fem.Function] = {}

    def __getitem__(self, name: str) -> fem.Function:
        if name not in self._made:
            with self._moment.revisited():
                self._made[name] = self._functions.make(name)
        return self._made[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._functions.names)

    def __len__(self) -> int:
        return len(self._functions.names)
