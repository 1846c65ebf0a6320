"""What the library has to tell its user goes to the `thzjrc` logger. The commands print it."""

import logging
import sys

from tqdm import tqdm

logger = logging.getLogger("thzjrc")


def note(text: str) -> None:
    """Something assumed or left out. A notebook shows it with no set-up."""
    logger.warning("note: %s", text)


def report_progress(text: str) -> None:
    logger.info("%s", text)


def report_wait(text: str) -> None:
    """Why nothing seems to happen. It goes where the progress bars go."""
    tqdm.write(text, file=sys.stderr)
