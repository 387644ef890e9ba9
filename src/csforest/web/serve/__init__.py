"""A frozen model as an HTTP endpoint."""
