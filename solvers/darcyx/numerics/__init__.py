"""The time loop, the SNES driver and the linear solvers that all models share.

Nothing here knows a model by its name.
"""
