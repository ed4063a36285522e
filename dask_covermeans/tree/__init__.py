"""The cover tree: its arrays, its build and its store."""
