"""Wells with a given potential: the radial flow that joins a bore to cells far wider than it."""
