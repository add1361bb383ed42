"""The things that give or take fluid: boundaries, sources, wells, rivers and pipes. None knows a model."""
