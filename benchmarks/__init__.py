"""Accuracy and speed beside the papers and the peers; run as ``python -m benchmarks.NAME``."""
