"""A model that no longer adapts, and its file."""
