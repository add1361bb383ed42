"""The time loop that all models share, and the choice of its step sizes."""
