"""Every finding, with its check and its words. No check changes a p-value."""
