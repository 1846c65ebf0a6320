"""Same as thzjrc-train."""

import sys

from thzjrc.cli import train

if __name__ == "__main__":
    sys.exit(train())
