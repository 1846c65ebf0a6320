"""Same as thzjrc-evaluate."""

import sys

from thzjrc.cli import evaluate

if __name__ == "__main__":
    sys.exit(evaluate())
