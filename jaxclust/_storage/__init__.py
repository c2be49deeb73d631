"""Files that hold a fit: the format, and writing that cannot be left half done."""
