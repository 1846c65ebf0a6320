"""Labels per core, down to the bytes on disk, against pymanopt on the same problems: python benchmarks/solver.py"""

import statistics
import tempfile
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from peer import pymanopt_design

from thzjrc.data_gen import DatasetConfig, Purpose, open_dataset
from thzjrc.data_gen.generation import label_shard
from thzjrc.data_gen.labelling import channel_rows, label, sample_rows
from thzjrc.data_gen.store import Store
from thzjrc.parallel import one_thread
from thzjrc.physics import System
from thzjrc.physics.system import STRUCTURES

SHARDS, COMPARED = 5, 6  # one channel a shard; the peer solves its first few scenes


def timed(call: Callable[[], Any], cases: int) -> tuple[float, Any]:
    start = time.perf_counter()
    result = call()
    return 1e3 * (time.perf_counter() - start) / cases, result


def measure(system: System, folder: Path) -> None:
    config = DatasetConfig(system, channels=SHARDS, scenes=1024)
    store, budget = Store.prepare(folder, config), config.solver
    store.ensure(config.shards("channels")[0], partial(channel_rows, config, range(SHARDS), None))
    budget(config.problem(Purpose.DATASET, range(1)))  # compile
    peers = {
        "pymanopt, 10 × 20": partial(pymanopt_design, outer=10, inner=20),
        f"pymanopt, {budget.outer} × {budget.inner}": partial(pymanopt_design, outer=budget.outer, inner=budget.inner),
        "batched torch, in memory": replace(budget, device="cpu"),
    }
    times: dict[str, list[float]] = {name: [] for name in (*peers, "kernel, to disk")}
    costs: dict[str, list[float]] = {name: [] for name in times}
    for shard in config.shards("samples"):  # interleaved, so that a slow spell of the machine hits everyone
        times["kernel, to disk"].append(timed(partial(label_shard, str(folder), shard), config.scenes)[0])
        rows = store.read("samples", config.rows_of(shard)[:COMPARED])
        costs["kernel, to disk"].append(float(rows["cost"].mean()))
        paths = config.paths(Purpose.DATASET, [shard.number] * COMPARED)
        problem = replace(
            config.problem(Purpose.DATASET, range(1)), channel=config.channel(paths, False), targets=rows["targets"]
        )
        problem = problem.with_comm(problem.comm)  # per-channel work is not held against the peer
        for name, method in peers.items():
            milliseconds, design = timed(partial(method, problem), COMPARED)
            times[name].append(milliseconds)
            costs[name].append(float(problem.cost(design.precoder).mean()))

    print(f"\n{system.structure:26} ms a label   speed-up        J   J over the peer's")
    slowest, reference = statistics.median(times["pymanopt, 10 × 20"]), statistics.mean(costs["pymanopt, 10 × 20"])
    for name in times:
        milliseconds, cost = statistics.median(times[name]), statistics.mean(costs[name])
        speed_up, excess = slowest / milliseconds, cost / reference - 1
        print(f"{name:26} {milliseconds:10.2f} {speed_up:9.1f}× {cost:8.4f} {excess:+10.2%}")

    dataset = open_dataset(folder)
    batch = dataset.problem(store.read("samples", range(25)))
    batch = batch.with_comm(batch.comm)
    calls = (partial(budget.solve, batch), partial(label, config, batch))
    solving, labelling = (statistics.median(timed(call, 25)[0] for _ in range(21)) for call in calls)
    in_memory = statistics.median(timed(partial(sample_rows, store, range(1024)), 1024)[0] for _ in range(3))
    to_disk = statistics.median(times["kernel, to disk"])
    print(
        f"ms a label: solving {solving:.2f}, rounding and scoring {labelling - solving:.2f}, drawing targets and F_R "
        f"{in_memory - labelling:.2f}, encoding and writing {to_disk - in_memory:.2f}"
    )


if __name__ == "__main__":
    for structure in STRUCTURES:
        with one_thread(), tempfile.TemporaryDirectory() as scratch:
            measure(System(structure=structure), Path(scratch))
