"""The reading of case files: their schema, units, formulas and data files.

This package does not import DOLFINx, so that a mistake in a case is reported without delay.
"""
