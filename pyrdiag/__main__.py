"""`python -m pyrdiag`."""

import sys

from pyrdiag.cli import main

if __name__ == "__main__":
    sys.exit(main())
