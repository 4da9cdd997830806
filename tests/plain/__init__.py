"""Slow, obvious twins of the kernels and the estimators. Nothing here imports the library."""
