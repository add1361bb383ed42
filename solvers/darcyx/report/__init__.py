"""The HTML reports and Matplotlib figures, which are made from run folders alone and need no DOLFINx."""
