"""Finite elements beyond those of Basix, and small Darcy problems that measure how the elements resolve a source."""
