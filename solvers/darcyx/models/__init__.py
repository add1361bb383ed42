"""One file a model: laws, spaces and the UFL residual. No solver, no loop and no file access."""
