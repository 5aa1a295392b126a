"""The entry point of `python -m torchbridge`."""

import sys

from torchbridge.cli import main

if __name__ == "__main__":
    sys.exit(main())
