"""The readers of users' files: tables, grids, Eclipse decks and meshes.

They return arrays, and know nothing of cases.
"""
