"""The time derivative in a model's forms, written so that the forms do not depend on the time-stepping scheme."""

from collections.abc import Sequence

import numpy as np
from dolfinx import fem

from darcyx.assembly.forms import Constant
from darcyx.domain.domain import Domain


class TimeDerivative:
    """Stands for ∂w/∂t as `inverse_step` × (w - reference). The time loop chooses both for each step."""

    def __init__(self, domain: Domain) -> None:
        self.inverse_step = Constant(domain.mesh, 0)
        self.references: Sequence[np.ndarray] = ()  # the owned entries of each unknown
        self._functions: dict[int, fem.Function] = {}  # the references that a form has asked for, by unknown

    def reference_function(self, index: int, space: fem.FunctionSpace) -> fem.Function:
        """Return a function in this space that always holds the reference state of the unknown with this index."""
        if index not in self._functions:
            self._functions[index] = fem.Function(space)
            self.set_step(float(self.inverse_step.value), self.references)
        return self._functions[index]

    def set_step(self, inverse_step: float, references: Sequence[np.ndarray]) -> None:
        """Take the coefficient and the reference states of a new time step."""
        self.inverse_step.value, self.references = inverse_step, references
        for index, function in self._functions.items() if references else ():
            function.x.array[: references[index].size] = references[index]
            function.x.scatter_forward()
