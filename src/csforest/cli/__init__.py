"""The command. One module a subcommand: arguments in, library calls, words out.

Each subcommand imports the library inside its function, so that `--help` is immediate.
"""
