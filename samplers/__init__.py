"""Kernels and optimisers in pure JAX. Each kernel is a blackjax ``SamplingAlgorithm``."""
