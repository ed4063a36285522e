"""Draws docs/benchmarks.md from the saved rows. Nothing here measures."""
