"""Run the command as `python -m csforest`."""

from csforest.cli.app import main

if __name__ == "__main__":
    main()
