"""What the flagged rows are: their groups, and the reason for each row."""
