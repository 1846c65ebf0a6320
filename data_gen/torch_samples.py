"""A store as a plain torch `Dataset`."""

import operator
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from thzjrc.data_gen.labelling import channels_from, stored_design
from thzjrc.data_gen.scattered import ScatteredRows
from thzjrc.data_gen.store import Store
from thzjrc.solvers import Problem


class TorchSamples(torch.utils.data.Dataset):
    """Each sample is a dict of tensors.

    | Key | Axes | |
    |---|---|---|
    | `label` | `[subcarrier, tx, stream]` | F_RF F_BB |
    | `targets` | `[target, 2]` | Degrees |
    | `comm`, `radar` | `[subcarrier, tx, stream]`, `[tx, target]` | The inputs F_C and F_R |
    | `compact_channel` | `[subcarrier, row, tx]` | A few rows with the HᴴH of H, which give the same rates |
    | `channel` | `[subcarrier, rx, tx]` | H, only with `dense` |
    | `cost`, `rate`, `gain_db`, `channel_index` | | The label's scores, and its channel's number |
    """

    def __init__(self, store: Store, rows: range, dense: bool) -> None:
        self.config, self.rows, self.dense = store.config, rows, dense
        self.samples, self.channels = (ScatteredRows(store, family) for family in ("samples", "channels"))

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, index: int) -> dict[str, Tensor]:
        return self.__getitems__([index])[0]

    def __getitems__(self, indices: Sequence[int]) -> list[dict[str, Tensor]]:
        """A `DataLoader` asks for a whole batch at once."""
        config = self.config
        rows = self.samples.read(np.array([self.rows[operator.index(index)] for index in indices]))
        stored = self.channels.read(rows["channel_index"])
        batch = {name: torch.from_numpy(rows[name]) for name in ("targets", "cost", "rate", "gain_db", "channel_index")}
        problem = Problem(config.system, channels_from(config, stored), batch["targets"], config.eta, config.snr_db)
        batch |= {
            "label": stored_design(config.system, rows["phases"], rows["f_bb"]).precoder,
            "comm": problem.comm,
            "radar": problem.radar,
            "compact_channel": problem.leading_rows if config.has_matrices else problem.channel,
        }
        if self.dense:
            batch["channel"] = channels_from(config, stored, dense=True)
        columns = (values.resolve_conj().unbind() for values in batch.values())
        return [dict(zip(batch, sample, strict=True)) for sample in zip(*columns, strict=True)]
