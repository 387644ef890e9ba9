"""The paper's protocols and data sets."""
