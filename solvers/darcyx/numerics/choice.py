"""The system that suits a model's structure."""

from darcyx.models.base import LinearModel, Model
from darcyx.models.mixed import MixedModel
from darcyx.numerics.hybrid import HybridSystem
from darcyx.numerics.system import System


def system_for(model: Model) -> System:
    if isinstance(model, MixedModel):
        return HybridSystem(model)
    # These load DOLFINx's PETSc assemblers, which a small run would notice.
    from darcyx.numerics.coupled import CoupledSystem
    from darcyx.numerics.eliminated import EliminatedSystem

    assert isinstance(model, LinearModel)
    return EliminatedSystem(model) if model.symmetric else CoupledSystem(model)
