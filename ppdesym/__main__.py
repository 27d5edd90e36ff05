"""`python -m ppdesym`."""

import sys

from ppdesym.cli import main

if __name__ == "__main__":
    sys.exit(main())
