"""From scores to p-values. This package knows nothing of trees."""
