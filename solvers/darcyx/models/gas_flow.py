"""The flow law that the models of a gas share: Darcy's law, or Forchheimer's if the case gives its constant."""

from darcyx.models.forchheimer import Forchheimer
from darcyx.models.materials.gases import Gas


class GasFlow(Forchheimer):
    """The law for a gas's mass flux. A subclass defines `make_fluid`."""

    fluid: Gas

    @property
    def is_darcian(self) -> bool:
        return "forchheimer_constant" not in self.material
