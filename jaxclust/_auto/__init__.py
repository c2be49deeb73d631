"""The checks by which AutoClustering chooses a model, and its explanation."""
