"""One label for each row, and which of those can be taken at a stated error."""
