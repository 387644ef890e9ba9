"""The method as plain functions. Start at `method.py`."""
