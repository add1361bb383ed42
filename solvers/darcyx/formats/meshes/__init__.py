"""The readers of mesh files, with the repairs and the checks that such meshes need."""
