"""The command line: ``jtri [FILE ...]``, or ``python -m jtri_manopt [FILE ...]``."""

import sys

from jtri_manopt._cli.command import main

__all__ = ["main"]

if __name__ == "__main__":
    sys.exit(main())
