"""Sweeps over k and seeds, and the choice of k."""
