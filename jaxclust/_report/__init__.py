"""A fit in words, tables and one HTML page."""
