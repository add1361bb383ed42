"""The Darcy-Weisbach friction in a full pipe of round section.

    loss of head = f (L/D) v² / 2g
    laminar:  f = 64/Re        turbulent:  1/√f = -2 log₁₀(ε/3.7D + 2.51/(Re √f))

The turbulent law is Colebrook's. In between, f is a power of Re, so the loss grows with the flow throughout. The
functions here work with the drag f Re², to which the loss is proportional.
"""

import math

import numpy as np

LAMINAR, TURBULENT = 2300.0, 4000.0  # the Reynolds numbers between which the flow turns from laminar to turbulent
_TWO_OVER_LN_10 = 2 / math.log(10)


def _colebrook_drag(reynolds: np.ndarray | float, roughness: np.ndarray) -> np.ndarray:
    """Return the drag f Re² that solves Colebrook's equation, in closed form by Wright's omega function."""
    from scipy.special import wrightomega

    viscous = _TWO_OVER_LN_10 * 2.51 / reynolds
    root = -_TWO_OVER_LN_10 * np.log(viscous * wrightomega(roughness / 3.7 / viscous - np.log(viscous)))
    return np.asarray((reynolds / root) ** 2)


class Friction:
    """The friction law of some links, each with a `roughness` relative to its diameter."""

    def __init__(self, roughness: np.ndarray) -> None:
        self._roughness = roughness
        self._last_laminar, self._first_turbulent = 64 * LAMINAR, _colebrook_drag(TURBULENT, roughness)
        self._power = np.log(self._first_turbulent / self._last_laminar) / math.log(TURBULENT / LAMINAR)

    def drag(self, reynolds: np.ndarray) -> np.ndarray:
        """Return f Re² for each link at these Reynolds numbers."""
        between = self._last_laminar * (np.clip(reynolds, LAMINAR, TURBULENT) / LAMINAR) ** self._power
        turbulent = _colebrook_drag(np.maximum(reynolds, TURBULENT), self._roughness)
        return np.where(reynolds <= LAMINAR, 64 * reynolds, np.where(reynolds < TURBULENT, between, turbulent))

    def reynolds(self, drag: np.ndarray) -> np.ndarray:
        """Return the Reynolds number at which each link has this value of f Re²."""
        between = LAMINAR * (drag / self._last_laminar) ** (1 / self._power)
        root = np.sqrt(np.maximum(drag, self._first_turbulent))
        turbulent = -2 * root * np.log10(self._roughness / 3.7 + 2.51 / root)
        return np.select([drag <= self._last_laminar, drag < self._first_turbulent], [drag / 64, between], turbulent)
