"""`python -m jmc` is the `jmc` command."""

import sys

from jmc.experiments.cli import main

if __name__ == "__main__":
    sys.exit(main())
