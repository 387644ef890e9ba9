"""What a batch holds as a whole: class shares, drift, novel groups. Functions of arrays."""
