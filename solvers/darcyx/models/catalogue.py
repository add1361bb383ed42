"""Which class solves each model of a case file."""

from darcyx.models.base import Model
from darcyx.models.mixed import MixedModel
from darcyx.models.stokes_darcy import StokesDarcy
from darcyx.models.unsteady_darcy import UnsteadyDarcy


def model_class(name: str) -> type[Model]:
    classes: dict[str, type[Model]] = {"unsteady-darcy": UnsteadyDarcy, "stokes-darcy": StokesDarcy}
    return classes.get(name, MixedModel)
