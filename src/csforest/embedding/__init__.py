"""Texts and images to vectors. Nothing here sees a label, or knows which file an item is from."""
