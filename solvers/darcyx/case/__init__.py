"""Case files: schema, units, formulas and data files. Imports no DOLFINx, so mistakes are told at once."""
