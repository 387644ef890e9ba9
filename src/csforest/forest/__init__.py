"""Probability trees on binned features. This package knows nothing of p-values."""
