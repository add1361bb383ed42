"""Systems that DOLFINx assembles as a block matrix, with one block for each function space."""
