"""Evidence beside the trees: distances and a linear model, each fitted on one bag."""
