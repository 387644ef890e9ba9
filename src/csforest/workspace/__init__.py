"""A folder that remembers batches, labels and groups. Start with `space.py`."""
