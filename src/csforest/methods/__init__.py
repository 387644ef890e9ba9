"""The estimators, one a file, on one thin base."""
