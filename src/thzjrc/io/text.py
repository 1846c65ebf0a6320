"""Text files, as editors and spreadsheets save them."""

import codecs
import re
from pathlib import Path

from thzjrc.errors import UserError, require

MAX_TEXT_BYTES = 2**20
MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF32_BE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"),
         (codecs.BOM_UTF16_BE, "utf-16"))  # fmt: skip


def read_text(path: Path, most_bytes: int = MAX_TEXT_BYTES) -> str:
    """UTF-8, UTF-16, UTF-32 or Windows-1252, with plain newlines."""
    require(path.is_file(), f"There is no file {path}.")
    require(
        path.stat().st_size <= most_bytes, f"{path} is over {most_bytes >> 20} MB, the limit for this kind of text."
    )
    content = path.read_bytes()
    encodings = [name for mark, name in MARKS if content.startswith(mark)][:1]
    if not encodings and b"\0" in content[:2]:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for encoding in encodings or ("utf-8", "cp1252"):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return re.sub(r"\r{1,2}\n|\r", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    raise UserError(f"{path} is not a text file. Save it as UTF-8 text.")
