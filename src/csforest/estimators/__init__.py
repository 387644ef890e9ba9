"""The classes that users call: parameters and documentation, over `core`."""
