"""All that knows an earlier release: its files, pickles and checkpoints as today's values."""
