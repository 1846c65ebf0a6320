"""The one reader of users' channels, which every call and command goes through."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from thzjrc.config.compose import packaged
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.io.axes import LAYOUTS
from thzjrc.io.opening import open_file
from thzjrc.io.options import FileOptions
from thzjrc.io.source import Channels
from thzjrc.io.targets import TargetConventions, read_targets
from thzjrc.missing import MissingKeys
from thzjrc.notes import note
from thzjrc.physics import System
from thzjrc.schema import differences, from_plain, to_plain

PILOT_KEYS = ("tones", "subcarrier_order", "missing_chunks")  # those of a channel file that pilots take too


def read_channels(channel: Any, **keys: Any) -> Channels:
    """A file of matrices or of a ray tracer's paths, as ``[sample, subcarrier, rx, tx]``, read as it is asked for.

    Index the result, pass it to `numpy.asarray`, or give it to any call as its `channel`.

    Args:
        channel: a path, or an array of NumPy or torch.
        keys: `system`, and the keys of ``thzjrc-design`` that say how to read a file, such as `axes` and `variable`.

    Examples:
        >>> import numpy as np
        >>> read_channels(np.ones((5, 4, 16), complex), system="tiny").shape
        (5, 1, 4, 16)
    """
    settings = Settings.of("design", keys | {"channel": channel})
    known = {"system", "tx_power_dbm", "experiment", "config_dir", *packaged("channel_file")}
    for key in keys:
        require(key.partition(".")[0] in known, f"read_channels has no use for {key}. Give it to design instead.")
    return open_channels(settings)


def with_system_of_channels(settings: Settings, key: str = "channel") -> Settings:
    """Channels that are already open bring their system."""
    given = settings.objects.get(key)
    return settings.inheriting({"system": to_plain(given.system)}) if isinstance(given, Channels) else settings


def file_options(settings: Settings, key: str, variable: str | None, missing: MissingKeys) -> FileOptions:
    """How to read the file or array that `key` gives."""
    values = settings.values | {"channel": settings.values[key], "variable": variable}
    options = from_plain(FileOptions, values | {"keep_path_loss": values.get("tx_power_dbm") is not None})
    fields = settings.values["system"].keys()
    fixed = {name for name in fields - {"subcarriers"} if settings.is_pinned(f"system.{name}")}
    return replace(
        options,
        content=settings.objects.get(key),
        unstated=frozenset(name for name in fields if not settings.is_stated(f"system.{name}")),
        fixed=frozenset(fixed | {"subcarriers"} if settings.is_given("system.subcarriers") else fixed),
        missing=missing,
    )


def open_channels(
    settings: Settings, most: int | None = None, key: str = "channel", missing: MissingKeys | None = None
) -> Channels:
    """The file that `key` names, with its notes passed on. What it leaves open joins `missing`, or is refused."""
    missing = MissingKeys() if missing is None else missing
    given = settings.objects.get(key)
    if isinstance(given, Channels):
        return _reopened(with_system_of_channels(settings, key), given, most, missing)
    settings = _with_own_conventions(settings, key)
    options = file_options(settings, key, settings.values["variable"], missing)
    source = open_file(options, settings.build(System, "system"), most)
    for text in () if missing else source.notes:
        note(text)
    return source


def _with_own_conventions(settings: Settings, key: str) -> Settings:
    """With what a named layout says, or a store of ours that holds matrices."""
    if (layout := LAYOUTS.get(str(settings.values["layout"]))) and layout.plane:
        settings = settings.inheriting({"system": {"plane": layout.plane}})
        order = layout.port_order_in(str(settings.values["system"]["plane"]))
        return settings.inheriting({"system": {"port_order": order}})
    path = Path(str(settings.values[key]))
    if settings.values["variable"] in (None, "channels.matrix", "channels/matrix") and (path / "records").is_dir():
        from thzjrc.data_gen.store import Store  # Zarr is slow to import

        config = Store(path).config
        require(config.has_matrices, f"{path} is a dataset of paths, not of matrices. Give it to evaluate as dataset=.")
        count = config.system.subcarriers + len(config.system.null_subcarriers)
        own = {"variable": "channels.matrix", "normalize": False, "subcarrier_order": None}
        own |= {"axes": ["sample", "subcarrier", "rx", "tx"]}
        own |= {"tones": [place - count // 2 for place in config.system.live_subcarriers]}
        settings = settings.inheriting({"system": to_plain(config.system)})
        return settings.with_defaults(own)
    return settings


def open_truth(settings: Settings, estimate: Channels | None, missing: MissingKeys) -> Channels | None:
    """The channels to score on: `true_channel` and `true_variable`, or else the estimate itself."""
    values = settings.values
    if values["true_channel"] is None and (values["true_variable"] is None or estimate is None):
        require(
            values["true_variable"] is None,
            "true_variable names an array in the file true_channel=, which is missing. Give that file.",
        )
        return estimate
    key = "channel" if values["true_channel"] is None else "true_channel"
    settings = settings.changed({"variable": values["true_variable"] or values["variable"]})
    truth = open_channels(settings, key=key, missing=missing)
    if estimate and not missing:
        require(
            truth.name != estimate.name or _place(truth) != _place(estimate),
            f"The estimate and the truth are the same: {truth.name} in {truth.path}. Name the truth with "
            "true_variable=, or leave out true_channel.",
        )
        require(
            truth.shape == estimate.shape,
            f"{truth.path} and {estimate.path} must hold the same number of channels, of the same size.",
        )
    return truth


def open_targets(settings: Settings, system: System, missing: MissingKeys) -> np.ndarray:
    return read_targets(settings.values["targets"], system, settings.build(TargetConventions), missing)


def _place(source: Channels) -> Path | int:
    return source.path.resolve() if source.options.content is None else id(source.options.content)


def _reopened(settings: Settings, given: Channels, most: int | None, missing: MissingKeys) -> Channels:
    """The same channels, behind whatever hardware the job asks for."""
    reading = [key for key in packaged("channel_file") if key != "channel"]
    settings.refuse(reading, "on channels that are already read, as it is a key of read_channels")
    system = settings.build(System, "system")
    keep_path_loss = settings.values.get("tx_power_dbm") is not None
    changed = differences(to_plain(given.system), to_plain(system))
    if not changed and most is None and keep_path_loss == given.options.keep_path_loss:
        return given
    options = replace(given.options, keep_path_loss=keep_path_loss, axes=given.axes, missing=missing)
    return open_file(replace(options, fixed=options.fixed | {"rx", "subcarriers"}), system, most)


def refuse_reading_keys(settings: Settings) -> None:
    """Refuse a key that says how to read channels or targets, in a job that was given none."""
    values = settings.values
    typed = replace(settings, configured=frozenset())  # a user's preset may serve several jobs
    if values.get("targets") is None:
        typed.refuse(filter(values.get, ("target_unit", "elevation_from")), "without targets=")
    if values["channel"] is None and values.get("true_channel") is None:
        read = ("user_power", *(PILOT_KEYS if values.get("pilots") else ()))
        changed = [key for key, default in packaged("channel_file").items() if values[key] != default]
        typed.refuse((key for key in changed if key not in read), "without channel=")
