"""Log-densities in pure JAX: partition priors, collapsed marginals and simulators."""
