"""Readers of arrays: in memory, in files, and with xarray's dimensions."""
