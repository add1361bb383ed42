"""Preconditioners that depend only on a matrix and its structure, and not on the system that it comes from."""
