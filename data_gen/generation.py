"""Make a dataset, or finish or repair one."""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path

from tqdm import tqdm

from thzjrc.data_gen.card import write_card
from thzjrc.data_gen.executors import Executor
from thzjrc.data_gen.labelling import ChannelSource, batch_size, channel_rows, label, sample_rows
from thzjrc.data_gen.layout import DatasetConfig, Shard
from thzjrc.data_gen.sampling import Purpose
from thzjrc.data_gen.store import Store
from thzjrc.data_gen.wideband import SharedChannel, suits
from thzjrc.errors import UserError, require
from thzjrc.files import free_bytes, size_text
from thzjrc.notes import note, report_progress
from thzjrc.parallel import one_thread
from thzjrc.solvers.mmo import check_device

Observer = Callable[[dict[str, float]], None]


def generate(
    config: DatasetConfig,
    out: str | Path,
    executor: Executor = Executor(),
    source: ChannelSource | None = None,
    observer: Observer | None = None,
    command: str = "thzjrc.data_gen.generate(config, out)",
) -> Store:
    """Write every shard of the executor's share that is not already whole.

    Args:
        source: the user's channels that `config.imported` describes.
        observer: told the progress and the label quality after each shard.
        command: for the store's card.
    """
    path = Path(out)
    require(
        source is None or source.summary == config.imported,
        "The configuration is not that of these channels. Set config.imported to source.summary.",
    )
    if not (path / "zarr.json").exists():  # before anything is done for each shard
        labels = config.rows("samples") * config.row_bytes("samples") // executor.task_count
        _check_space(path, labels + config.rows("channels") * config.row_bytes("channels"))
    if config.solver.device is not None:
        check_device(config.solver.device)
    if config.method == "direct":  # refuse a floor that is plainly out of reach
        config.direct.check_floor(config.problem(Purpose.DATASET, range(1)))
    pending = [*config.shards("channels"), *executor.share(config.shards("samples"))]
    if existing := Store.existing(path, config):
        checks = tqdm(pending, "checking", unit="shard", delay=2, leave=False)
        pending = [shard for shard in checks if existing.fault(shard, checksums=True)]
    needs_source = config.imported and any(shard.family == "channels" for shard in pending)
    require(
        source or not needs_source,
        "The configuration is not that of these channels. Set config.imported to source.summary.",
    )
    to_label = [shard for shard in pending if shard.family == "samples"]
    total = sum(len(config.rows_of(shard)) for shard in to_label)
    if pending:
        _announce(config, path, pending, total, executor)

    store = Store.prepare(path, config, is_whole=not pending)
    if pending:
        write_card(path, config, command)
    for shard in tqdm(pending[: len(pending) - len(to_label)], "channels", unit="shard", delay=2, leave=False):
        store.ensure(shard, partial(channel_rows, config, config.rows_of(shard), source))
    if to_label:
        under_floor = labelled = 0
        start = time.perf_counter()  # a bar that TQDM_DISABLE has turned off neither counts nor times
        with tqdm(desc="labelling", total=total, unit="sample", smoothing=0, mininterval=1) as bar:
            for shard in executor.run(partial(label_shard, str(path.absolute())), to_label):
                bar.update(len(config.rows_of(shard)))
                labelled += len(config.rows_of(shard))
                if observer or config.min_gain_db is not None:
                    scores = store.read("samples", config.rows_of(shard), ("cost", "rate", "gain_db"))
                    under_floor += 0 if config.min_gain_db is None else (scores["gain_db"] < config.min_gain_db).sum()
                if observer:
                    means = {f"labels/{name}": float(values.mean()) for name, values in scores.items()}
                    speed = labelled / (time.perf_counter() - start)
                    observer(means | {"samples": labelled, "samples_per_second": speed})
        if under_floor:
            note(f"{under_floor:,} label(s) could not reach min_gain_db, and come as close as they can: see gain_db.")
    return store


def matching_store(config: DatasetConfig, root: Path) -> Path:
    """The finished store under `root` that was made from `config`; generated as ``root/<hash>`` if there is none."""
    path = root / config.hash
    for metadata in sorted([*root.glob("*/zarr.json"), *root.glob("*/*/zarr.json")]):
        with suppress(UserError):
            if Store(metadata.parent).hash == config.hash:
                path = metadata.parent
                break
    if (store := Store.existing(path, config)) is None or any(map(store.fault, store.shards)):
        generate(config, path, command="thzjrc-train data.generate=true, with the settings below")
    return path


def repair(store: Store) -> None:
    """Finish or mend a store from its own configuration."""
    is_lost = store.config.imported and any(
        store.fault(each, checksums=True) for each in store.config.shards("channels")
    )
    require(not is_lost, f"The channels of {store.path} came from a file. Run the same thzjrc-generate command again.")
    generate(store.config, store.path, command="thzjrc-generate, with the settings below")


def label_shard(path: str, shard: Shard) -> Shard:
    """The unit of work of every executor."""
    store = Store(path)
    with one_thread():
        store.ensure(shard, partial(sample_rows, store, store.config.rows_of(shard)))
    return shard


def _check_space(path: Path, needed: int) -> None:
    free = free_bytes(path)
    require(
        needed <= free,
        f"The dataset needs {size_text(needed)} more, but the disk of {path} has {size_text(free)} free. "
        "Free some space, choose another out=, or lower channels or scenes.",
    )


def _announce(config: DatasetConfig, path: Path, pending: list[Shard], samples: int, executor: Executor) -> None:
    needed = sum(config.shard_bytes(shard) for shard in pending)
    _check_space(path, needed)
    workers = 1 if executor.scheduler else min(executor.processes, len(pending))
    seconds = samples * seconds_per_label(config) / workers
    report_progress(
        f"{samples:,} of {config.rows('samples'):,} samples to label. Expect {size_text(needed)} on disk and about "
        f"{tqdm.format_interval(max(seconds, 1))} (min:s) on {workers} worker{'s' * (workers > 1)}."
    )


def seconds_per_label(config: DatasetConfig) -> float:
    """Time one batch. The run before it compiles the kernel, which the workers then find in the cache."""
    device = config.solver.device
    size = min(batch_size(config.system, device), config.rows("samples"), 256 if device else min(config.scenes, 32))
    size = min(config.scenes, 8) if suits(config) else size
    problem = config.problem(Purpose.DATASET, range(size))
    with one_thread():
        work: Callable[[], object] = partial(label, config, problem)
        if suits(config):
            work = partial(SharedChannel(config, problem[:1]).solve, problem.targets)
        work()
        start = time.perf_counter()
        work()
    return (time.perf_counter() - start) / len(problem)
