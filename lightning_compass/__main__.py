import sys

from lightning_compass.command.main import main

if __name__ == "__main__":
    sys.exit(main())
