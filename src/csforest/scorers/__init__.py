"""What scores a row for each class: the trees, and the distances and models beside them."""
