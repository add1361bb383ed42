"""The readers of maps: rasters and vector layers, with their coordinate systems."""
