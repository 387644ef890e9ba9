"""One batch with its training rows: the result, and all that is worked out from it."""
