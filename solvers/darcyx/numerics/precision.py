"""The precision of the floating-point numbers that all solvers work in."""

import numpy as np

EPSILON = float(np.finfo(float).eps)
