"""Other people's files as arrays: tables, grids, decks and meshes. Nothing here knows a case."""
