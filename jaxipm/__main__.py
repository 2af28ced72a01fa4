"""`python -m jaxipm` is the `jaxipm` command."""

import sys

from jaxipm.cli.command import main

if __name__ == "__main__":
    sys.exit(main())
