"""Readers of tables, whose columns can be chosen."""
