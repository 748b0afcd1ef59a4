"""Running the command as ``python -m lightning_compass``, for when its script is not on the path."""

import sys

from lightning_compass.command.main import main

if __name__ == "__main__":
    sys.exit(main())
