"""Text files, as editors and spreadsheets save them."""

import re
from pathlib import Path

from thzjrc.errors import require

MAX_TEXT_BYTES = 2**20


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, Windows-1252, or whatever a byte-order mark says, with plain newlines."""
    from bs4 import UnicodeDammit  # most jobs read no text

    require(path.is_file(), f"There is no file {path}. Check the path.")
    require(
        path.stat().st_size <= most_bytes,
        f"{path} is over {most_bytes >> 20} MB, the limit for this kind of text. Split it.",
    )
    text = UnicodeDammit(path.read_bytes(), user_encodings=["utf-8", "windows-1252"]).unicode_markup or ""
    require("\0" not in text, f"{path} is not a text file. Save it as UTF-8 text.")
    return re.sub(r"\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
