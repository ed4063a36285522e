"""Readers of Dask collections, which compute each task once and in bounded memory."""
