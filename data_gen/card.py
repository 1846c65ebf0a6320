"""A store's README.md, for whoever finds the folder."""

import json
import textwrap
from pathlib import Path

from thzjrc.data_gen.layout import FAMILIES, DatasetConfig
from thzjrc.files import write_bytes
from thzjrc.schema import shareable, to_plain

CARD = """# A thzjrc dataset

It holds {samples:,} hybrid beamformers for {channels:,} channels, labelled by `method={method}`. Its hash is `{hash}`.
`thzjrc-inspect` says whether it is complete. It was made by:

{command}

## Splits

No channel is in two splits.

| Split | Channels | Rows of `samples` |
|---|---|---|
{splits}

## Reading it

`thzjrc.open_dataset` gives each channel and label as a matrix. With plain Zarr, in this folder:

    import zarr

    store = zarr.open_group(".", mode="r")
    radians = store["samples/phases"][0] * (6.283185307179586 / 65536)
    f_bb = store["samples/f_bb"][0]
    row_in_channels = store["samples/channel_index"][0]

A row that is not written yet reads as NaN, with a `channel_index` of −1.

| Array | Type | Axes |
|---|---|---|
{arrays}

## Settings

{settings}
"""


def write_card(folder: Path, config: DatasetConfig, command: str) -> None:
    """A README.md that is there already may be the user's own, and stays."""
    if (file := folder / "README.md").exists():
        return
    splits, first = [], 0
    for name, channels in zip(("train", "validation", "test"), config.split_channels, strict=True):
        splits.append(f"| {name} | {len(channels):,} | `{first}:{(first := first + len(channels) * config.scenes)}` |")
    arrays = [
        f"| `{family}/{name}` | {column.dtype} | {', '.join([family.removesuffix('s'), *column.axes])} |"
        for family in FAMILIES
        for name, column in config.columns(family).items()
    ]
    settings = [f"{key}: {json.dumps(value)}" for key, value in shareable(to_plain(config)).items()]
    text = CARD.format(
        samples=config.rows("samples"),
        channels=len(config.usable_channels),
        method=config.method,
        hash=config.hash,
        command=textwrap.indent(command, "    "),
        splits="\n".join(splits),
        arrays="\n".join(arrays),
        settings=textwrap.indent("\n".join(settings), "    "),
    )
    write_bytes(file, text.encode())
