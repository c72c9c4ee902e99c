"""`python -m umoea_jax` is the `umoea` command."""

import sys

from umoea_jax.cli import main

if __name__ == "__main__":
    sys.exit(main())
