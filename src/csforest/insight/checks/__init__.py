"""The checks that need only a result. Each yields findings."""
