"""What the models share: the rock, the fluid, and the terms for boundaries, sources and wells."""
