"""Run the command line as `python -m evodyn`."""

from evodyn._cli.app import main

if __name__ == "__main__":
    main()
