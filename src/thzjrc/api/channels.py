"""The one reader of users' channels, which every call and command goes through."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from thzjrc.config.compose import packaged
from thzjrc.config.settings import Settings
from thzjrc.errors import require
from thzjrc.io.axes import LAYOUTS
from thzjrc.io.opening import open_file
from thzjrc.io.options import FileOptions
from thzjrc.io.source import Channels
from thzjrc.notes import note
from thzjrc.physics import System
from thzjrc.settings import differences, from_plain, to_plain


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


def file_options(settings: Settings, key: str, variable: str | None) -> FileOptions:
    """How to read the file or array that `key` gives."""
    values = settings.values | {"channel": settings.values[key], "variable": variable}
    options = from_plain(FileOptions, values | {"keep_path_loss": values.get("tx_power_dbm") is not None})
    return replace(options, content=settings.objects.get(key))


def open_channels(request: Settings, most: int | None = None, key: str = "channel") -> Channels:
    """The file that `key` names, with its notes passed on."""
    given = request.objects.get(key)
    if isinstance(given, Channels):
        return _reopened(with_system_of_channels(request, key), given, most)
    options = file_options(request, key, request.values["variable"])
    if (layout := LAYOUTS.get(options.layout or "")) and layout.plane:
        request = request.inheriting({"system": {"plane": layout.plane}})
        order = layout.port_order_in(str(request.values["system"]["plane"]))
        request = request.inheriting({"system": {"port_order": order}})
    rx_is_set = request.is_pinned("system.rx")
    subcarriers_are_set = "system.subcarriers" in request.typed
    source = open_file(options, request.build(System, "system"), rx_is_set, subcarriers_are_set, most)
    for text in source.notes:
        note(text)
    return source


def open_truth(settings: Settings, estimate: Channels | None) -> Channels | None:
    """The channels to score on: `true_channel` and `true_variable`, or else the estimate itself."""
    values = settings.values
    if values["true_channel"] is None and (values["true_variable"] is None or estimate is None):
        require(
            values["true_variable"] is None,
            "true_variable names an array in the file true_channel=, which is missing. Give that file.",
        )
        return estimate
    key = "channel" if values["true_channel"] is None else "true_channel"
    truth = open_channels(settings.changed({"variable": values["true_variable"] or values["variable"]}), key=key)
    if estimate:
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


def _place(source: Channels) -> Path | int:
    return source.path.resolve() if source.options.content is None else id(source.options.content)


def _reopened(settings: Settings, given: Channels, most: int | None) -> Channels:
    """The same channels, behind whatever hardware the job asks for."""
    for key in packaged("channel_file"):
        require(not settings.is_given(key), f"These channels are already read. Give {key} to read_channels instead.")
    system = settings.build(System, "system")
    keep_path_loss = settings.values.get("tx_power_dbm") is not None
    changed = differences(to_plain(given.system), to_plain(system))
    if not changed and most is None and keep_path_loss == given.options.keep_path_loss:
        return given
    options = replace(given.options, keep_path_loss=keep_path_loss, axes=given.axes)
    return open_file(options, system, True, True, most)
