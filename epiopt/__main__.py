import sys

from epiopt.cli import main

if __name__ == "__main__":
    sys.exit(main())
