"""The readers of networks of lines: tables of stations and links, the lines of a map, and Survex's files."""
