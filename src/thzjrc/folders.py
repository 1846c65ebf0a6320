"""One job at a time in a folder, and never over a file that is not that job's own."""

import json
import time
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from thzjrc.errors import UserError, require
from thzjrc.files import write_json

LOCK = ".thzjrc-lock"
MANIFEST = ".thzjrc-files"  # which job wrote the files of each name
# A folder without a manifest is a job's own if it holds this file, with these words in it.
PAGE_MARK = ("report.html", "<footer>thzjrc ")
MARKS: dict[str, tuple[str, ...]] = {
    "train": ("run.json", '"dataset_hash"', '"wandb_id"'),
    "sweep": ("multirun.yaml", "thzjrc.conf"),
    "demo": ("index.html", PAGE_MARK[1]),
    "paper": ("training.log", "$ thzjrc-train"),
    "figures": ("figures.json", '"solver"', '"rf_chains"'),
}


@contextmanager
def claimed(folder: Path, job: str, names: Iterable[str]) -> Iterator[None]:
    """Hold `folder` for a job that may write `names`, which are glob patterns. A refused job leaves nothing behind."""
    names = list(names)
    require(folder.is_dir() or not folder.exists(), f"{folder} is a file. Choose a folder with out=.")
    _refuse_foreign(folder, job, names)
    made = [each for each in (folder, *folder.parents) if not each.exists()]
    folder.mkdir(parents=True, exist_ok=True)
    try:
        lock = FileLock(folder / LOCK).acquire(blocking=False)
    except Timeout:
        raise UserError(f"Another job is at work in {folder}. Wait for it, or choose another out=.") from None
    with lock:
        own(folder, job, names)
        try:
            yield
        finally:
            with suppress(OSError):  # a full disk must not hide the job's own error
                _release(folder, made)


def new_folder(parent: str) -> Path:
    """A name of its own for a job without `out`."""
    return Path(parent, f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{uuid.uuid4().hex[:4]}")


def own(folder: Path, job: str, names: Iterable[str]) -> None:
    """Add names to the claim of the job that holds `folder`, before it writes them."""
    owners = dict.fromkeys(names, job)
    _refuse_foreign(folder, job, owners)
    if not owners.items() <= (known := _manifest(folder)).items():
        write_json(folder / MANIFEST, known | owners)


def _refuse_foreign(folder: Path, job: str, names: Iterable[str]) -> None:
    owners = _manifest(folder)
    mark, *words = MARKS.get(job, PAGE_MARK)
    if (
        not owners
        and (folder / mark).is_file()
        and all(word.encode() in (folder / mark).read_bytes() for word in words)
    ):
        return
    taken = [str(file.relative_to(folder)) for name in names if owners.get(name) != job for file in folder.glob(name)]
    require(
        not taken, f"{folder} already holds {', '.join(taken[:5])}, which this job would replace. Choose another out=."
    )


def _release(folder: Path, made: list[Path]) -> None:
    """Names that were never written are free for the user again."""
    if written := {name: job for name, job in _manifest(folder).items() if any(folder.glob(name))}:
        write_json(folder / MANIFEST, written)
        return
    (folder / MANIFEST).unlink(missing_ok=True)
    (folder / LOCK).unlink(missing_ok=True)
    for each in made:
        each.rmdir()


def _manifest(folder: Path) -> dict[str, str]:
    try:
        return json.loads((folder / MANIFEST).read_bytes())
    except (FileNotFoundError, ValueError):
        return {}
