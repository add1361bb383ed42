"""What a run produces: its budget, probes, error norms, field files and checkpoints."""
