"""`python -m jaxclust` is the `jaxclust` command."""

import sys

from jaxclust._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
