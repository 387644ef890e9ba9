"""The command. One module a subcommand: arguments in, library calls, words out.

Each subcommand imports the library inside its function, so that `--help` is immediate.

A short run is mostly imports. So the commands call `analysis` and need no estimator, and
scikit-learn, `scipy.stats` and `scipy.optimize` are imported where they are used.
"""
