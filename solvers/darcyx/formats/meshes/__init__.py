"""Meshes as arrays: their files, their repairs, and what must be refused."""
