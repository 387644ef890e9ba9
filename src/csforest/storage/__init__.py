"""The model file, and the files and pickles of earlier releases."""
