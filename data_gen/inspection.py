"""The state of a store, finished or not."""

import numpy as np
import torch
from tqdm import tqdm

from thzjrc.data_gen.labelling import sample_rows, stored_design
from thzjrc.data_gen.layout import FAMILIES
from thzjrc.data_gen.overview import SCORES, SUMMARY_SHARDS, Overview
from thzjrc.data_gen.store import DamagedShard, Store
from thzjrc.parallel import one_thread
from thzjrc.physics.linalg import energy
from thzjrc.schema import to_plain

LABEL_TOLERANCE = 0.01  # of J and of the label's energy: another processor rounds differently


def inspect_store(store: Store, verify: bool = False, resolve: int = 64) -> Overview:
    """With `verify`, check every checksum and solve up to `resolve` evenly spaced labels again."""
    config = store.config
    for family in FAMILIES:
        for name in config.columns(family):
            store.array(family, name)
    shards = tqdm(store.shards, "checking", unit="shard", delay=2, leave=False)
    faults = {shard: fault for shard in shards if (fault := store.fault(shard, checksums=verify))}
    whole = [shard for shard in config.shards("samples") if shard not in faults]

    parts = []
    for shard in whole[:: 1 + len(whole) // SUMMARY_SHARDS]:
        try:
            parts.append(store.read("samples", config.rows_of(shard), SCORES))
        except DamagedShard as error:
            faults[shard] = error.parts[-1]
    scores = {name: np.concatenate([part[name] for part in parts]) for name in SCORES if parts}

    indices = np.unique(np.linspace(0, config.rows("samples") - 1, resolve if verify else 0).astype(int))
    solved = 0
    if not any(shard.family == "channels" for shard in faults):
        for row in (range(index, index + 1) for index in indices):
            (shard,) = config.shards("samples", row)
            if shard not in faults:
                solved += 1
                # Alone it rounds otherwise than in its batch, which can send a climb to another optimum.
                if not any(_solves_the_same(store, row, among) for among in (row, config.rows_of(shard))):
                    faults[shard] = f"holds a label (sample {row.start}) that the solver does not reproduce"
    finished = sum(len(config.rows_of(shard)) for shard in whole if shard not in faults)
    counts = config.rows("samples"), finished, len(store.shards)
    by_name = {str(shard): fault for shard, fault in faults.items()}
    return Overview(store.path, store.hash, to_plain(config), *counts, by_name, scores, solved if verify else None)


def _solves_the_same(store: Store, row: range, among: range) -> bool:
    with one_thread():
        stored, solved = store.read("samples", row), sample_rows(store, among)
    again = {name: values[[among.index(row.start)]] for name, values in solved.items()}
    old, new = (stored_design(store.config.system, rows["phases"], rows["f_bb"]).precoder for rows in (stored, again))
    return (
        stored["channel_index"] == again["channel_index"]
        and np.array_equal(stored["targets"], again["targets"])
        and np.allclose(stored["cost"], again["cost"], rtol=LABEL_TOLERANCE, atol=1e-4)
        and bool(torch.all(energy(old - new) <= LABEL_TOLERANCE * energy(new)))
    )
