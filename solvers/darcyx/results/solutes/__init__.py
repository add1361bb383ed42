"""The results of a run's transport: its fields, probes, breakthrough curves and budget, and its own check."""
