"""The porous medium and the fluids in it: how the keys of [material] become the coefficients of the equations."""
