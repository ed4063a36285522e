"""Compact rows and low-precision scans, which rule centres out before an exact decision."""
