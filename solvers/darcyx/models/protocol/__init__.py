"""The interfaces through which the numerics see a model. They call its methods, and write only its unknowns."""
