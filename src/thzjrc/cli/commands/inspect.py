"""thzjrc-inspect."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from thzjrc.config.settings import Settings
from thzjrc.data_gen.generation import repair
from thzjrc.data_gen.inspection import inspect_store
from thzjrc.data_gen.store import Store, advice
from thzjrc.errors import require
from thzjrc.settings import to_plain

FAULTS_SHOWN = 10


@dataclass(frozen=True)
class Options:
    path: Path | None
    verify: bool
    resolve: int
    repair: bool = False


def run(request: Settings) -> None:
    options = request.build(Options)
    require(options.path, "Name a dataset: thzjrc-inspect data/paper.")
    require(0 <= options.resolve <= 10**6, f"resolve={options.resolve} must lie between 0 and 1,000,000.")
    store = Store(str(options.path))
    if options.repair:
        repair(store)
    config, found = store.config, inspect_store(store, options.verify, options.resolve)

    print(f"{store.path}, configuration {store.hash}")
    for key, value in to_plain(config).items():
        if isinstance(value, dict):
            value = " ".join(f"{name}={str(each).replace(' ', ''):.40}" for name, each in value.items())
        print(f"  {key:12} {value}")
    total, shards = config.rows("samples"), len(store.shards)
    print(
        f"\n{'Incomplete' if found.faults else 'Complete'}: {found.finished_samples:,} of {total:,} samples "
        f"({found.finished_samples / total:.1%}), {shards - len(found.faults):,} of {shards:,} shards"
    )
    if found.scores:
        print(f"\n{'':28}" + "".join(f"{name:>9}" for name in ("mean", "min", "5%", "median", "95%", "max")))
        titles = ("J", f"rate at {config.snr_db:g} dB (bit/s/Hz)", "weakest target gain (dB)")
        for title, values in zip(titles, found.scores.values(), strict=True):
            spread = (values.mean(), *np.percentile(values, [0, 5, 50, 95, 100]))
            print(f"{title:28}" + "".join(f"{value:9.3f}" for value in spread))
    for shard, fault in list(found.faults.items())[:FAULTS_SHOWN]:
        print(f"Shard {shard} {fault}.")
    if options.verify:
        require(
            not found.faults,
            f"{len(found.faults)} shard(s) of {store.path} are not whole, first {next(iter(found.faults), '')}. "
            + advice(store.path),
        )
        print(f"\nVerified: every checksum matches, and {found.solved_again} labels solve the same again.")
