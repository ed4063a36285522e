"""Independent k-means runs as Dask tasks."""
