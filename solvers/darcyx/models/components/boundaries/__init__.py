"""The conditions on the outer boundary of the mesh. Every `BoundaryCondition` in this folder is found by itself."""
