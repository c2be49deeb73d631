"""Summaries and diagnostics of draws, in NumPy."""
