"""The scikit-learn estimators, one a file, over two shared base classes."""
