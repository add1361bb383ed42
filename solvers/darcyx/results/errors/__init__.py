"""Estimates of the errors that cells and time steps cause, from one solution and without solving again."""
