"""`python -m mess_jax` samples one of the paper's problems."""

import sys

from mess_jax._cli.main import main

if __name__ == "__main__":
    sys.exit(main())
