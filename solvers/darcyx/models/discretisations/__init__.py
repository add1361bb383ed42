"""The finite element methods, which turn the terms of the components into weak forms."""
