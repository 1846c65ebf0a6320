"""Label channels and target scenes into a store."""

from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from thzjrc import data_gen
from thzjrc.api.channels import open_channels, refuse_reading_keys, with_system_of_channels
from thzjrc.api.methods import build_method
from thzjrc.config.settings import Settings, command_line
from thzjrc.data_gen import Dataset, DatasetConfig, Executor
from thzjrc.data_gen.store import Store
from thzjrc.errors import require
from thzjrc.notes import note
from thzjrc.schema import from_plain, to_plain
from thzjrc.training.loggers import LoggerSettings


def generate(out: Any, **keys: Any) -> Dataset | None:
    """Make a dataset in the folder `out`, or finish or repair the one there.

    It starts worker processes, so in a script call it under ``if __name__ == "__main__":``.

    Args:
        keys: any key of ``thzjrc-generate``. `channel` may be an array, or the result of `read_channels`.

    Returns:
        The dataset, or None while it waits for other tasks of a job array.
    """
    store, waiting = generate_with(Settings.of("generate", keys | {"out": out}))
    return None if waiting else Dataset(store.path)


def generate_with(settings: Settings) -> tuple[Store, int]:
    """The store, and how many of its shards wait for other tasks."""
    settings = with_system_of_channels(settings)
    refuse_reading_keys(settings)
    executor = settings.build(Executor)
    loggers = settings.build(LoggerSettings, "logger")
    out = settings.folder("data")
    settings = _with_stored_user_power(settings, out)
    config = _config(settings)
    source = None
    if settings.values["channel"] is not None:
        source = open_channels(settings, config.channels if settings.is_given("channels") else None)
        config = replace(config, system=source.system, channels=len(source), imported=source.summary)
    config = config.with_user_power(source.options.user_power if source else settings.values["user_power"])
    if source and (out / "zarr.json").is_file():  # a store keeps the splits that it began with
        config = replace(config, repeats=Store(out).config.repeats)
    elif source:
        config = config.with_repeats(source.first_copies())

    # W&B's files go beside the store, which holds nothing but the dataset.
    with loggers.dashboards(
        "generate", out.absolute().parent, to_plain(config) | {"dataset_hash": config.hash}
    ) as dashboards:
        command = command_line(settings, "generate", [each.name for each in fields(Executor)])
        store = data_gen.generate(config, out, executor, source, dashboards.log if dashboards else None, command)
        waiting = sum(store.fault(shard) is not None for shard in config.shards("samples"))
        if dashboards and not waiting:
            dashboards.dataset(Dataset(store.path), is_input=False)
    require(
        not waiting or executor.task_count > 1,
        f"{waiting} shards of {out} are still missing or unfinished. Run the command again.",
    )
    return store, waiting


def _with_stored_user_power(settings: Settings, out: Path) -> Settings:
    """A store whose users were each scaled alone is finished in the same way."""
    if settings.is_given("user_power") or not (out / "zarr.json").is_file():
        return settings
    config = Store(out).config
    if config.system.users and config.has_rays and config.user_power == "equal":
        note(
            f"{out} was made with user_power=equal, and keeps that. For users of unequal strength, choose another out=."
        )
        return settings.changed({"user_power": "equal"})
    return settings


def _config(settings: Settings) -> DatasetConfig:
    name = settings.choice("method")
    require(
        name in ("mmo", "direct") and "method" not in settings.objects, "Labels come from method=mmo or method=direct."
    )
    config = from_plain(DatasetConfig, settings.values | {"method": name})
    require(
        build_method(settings.values["method"]) == (config.direct if name == "direct" else config.solver),
        "A store does not record method.* keys. Use min_gain_db, user_weights and solver.* instead.",
    )
    return config
