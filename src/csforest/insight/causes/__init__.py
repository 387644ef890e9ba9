"""The checks that need the rows themselves. They change no p-value, so they may use labels."""
