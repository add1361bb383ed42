"""What a run gives: budget, probes, error norms, field files, checkpoints and the report."""
