"""A model's equations as algebraic systems, with one kind of system for each structure that a model may have."""
