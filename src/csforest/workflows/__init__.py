"""The jobs that go from files to files. The command gives them paths and shows the outcome."""
