"""Algorithm 1 of the paper: what each tree draws, and how forests become p-values."""
