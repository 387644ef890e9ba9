"""The five methods that the paper compares CSForest with."""
