"""``python -m sosctrl`` is the command line."""

import sys

from sosctrl.cli import run

if __name__ == "__main__":
    sys.exit(run())
