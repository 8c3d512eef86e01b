"""``python -m pbc_learn`` is the ``pbc`` command."""

import sys

from ._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
