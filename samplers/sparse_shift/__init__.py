"""The kernels of the sparse-shift mixture (Lian 2010), whose state is not collapsed."""
