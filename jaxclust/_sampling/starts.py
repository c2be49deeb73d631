"""`StudentMixture` takes its dealer from here."""

from jaxclust._search.starts import dispersed_labels

__all__ = ["dispersed_labels"]
