"""Karst conduits as a network of full pipes, which exchange water with the porous medium through their walls."""
