"""thzjrc-generate."""

from dataclasses import replace

from thzjrc.cli.readers.channels import open_channels
from thzjrc.cli.request import Request
from thzjrc.cli.tracking import Tracking
from thzjrc.data_gen import DatasetConfig, Executor, generate
from thzjrc.errors import require
from thzjrc.settings import to_plain


def run(request: Request) -> None:
    executor, tracking = request.build(Executor), request.build(Tracking, "logger")
    config, source, out = request.build(DatasetConfig), None, request.folder("data")
    if request.values["channel"] is not None:
        source = open_channels(request, config.channels if "channels" in request.typed else None)
        config = replace(config, system=source.system, channels=len(source), imported=source.summary)

    # W&B's files go beside the store, which holds nothing but the dataset.
    with tracking.run("generate", out.absolute().parent, to_plain(config) | {"dataset_hash": config.hash}) as tracker:
        store = generate(config, out, executor, source, tracker.log if tracker else None)
    shards = config.shards("samples")
    waiting = sum(store.fault(shard) is not None for shard in shards)
    require(not waiting or executor.task_count > 1, f"{waiting} shards of {out} are not whole. Run the command again.")
    state = f"{waiting} of {len(shards)} shards wait for other tasks" if waiting else "complete"
    print(f"{out}: {config.rows('samples'):,} samples, {state}.")
