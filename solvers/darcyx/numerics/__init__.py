"""The one time loop, the one SNES driver and the linear solvers. No model is known here by name."""
