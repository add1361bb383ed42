"""Wells, and the radial flow that joins a wellbore to cells that are far wider than it."""
