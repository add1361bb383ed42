"""Full pipes in the rock: their friction, their walls and their equations."""
