"""TiedMixture."""
