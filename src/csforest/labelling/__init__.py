"""Labels beyond a row's own set: the parent of its classes, and the label of its cluster."""
