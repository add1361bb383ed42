"""Pages and Matplotlib figures, from run folders alone. Nothing here needs DOLFINx."""
