"""Figures, described as plain data and drawn with Pillow: loading Matplotlib takes longer than a small run."""
