"""Systems of the hybridised Raviart-Thomas method, in which each cell's unknowns are eliminated before the solve."""
