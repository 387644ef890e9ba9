"""Services with no statistics in them: compilation, threads, progress, safe writing."""
