"""``python -m klsmft`` is the ``klsmft`` command."""

import sys

from klsmft.cli import main

if __name__ == "__main__":
    sys.exit(main())
