"""``python -m dask_covermeans`` is the ``covermeans`` command."""

import sys

from .cli import main

if __name__ == "__main__":
    sys.exit(main())
