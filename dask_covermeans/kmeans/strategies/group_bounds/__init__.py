"""Elkan's and Yinyang's bounds, on float sketches."""
