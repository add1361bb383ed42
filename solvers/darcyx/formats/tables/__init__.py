"""The readers of tables, as spreadsheets, loggers and Fortran programs save them."""

from darcyx.formats.tables.layout import read_table

__all__ = ["read_table"]
