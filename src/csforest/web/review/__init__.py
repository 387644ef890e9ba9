"""The review app: a workspace in the browser."""
