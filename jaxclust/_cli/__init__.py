"""The `jaxclust` command."""
