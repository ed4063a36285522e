"""Initial centres."""
