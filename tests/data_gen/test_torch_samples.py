import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import TINY
from torch.utils.data import DataLoader

import thzjrc
from thzjrc.data_gen import DamagedShard
from thzjrc.solvers import Problem


@pytest.mark.parametrize("workers", [0, 2])
def test_a_plain_data_loader_delivers_each_sample_of_a_split_once(store, workers):
    dataset = thzjrc.open_dataset(store)
    batches = list(DataLoader(dataset.as_torch("train"), batch_size=24, shuffle=True, num_workers=workers))
    assert sorted(torch.cat([batch["rate"] for batch in batches]).tolist()) == sorted(
        dataset[index].rate for index in dataset.split("train")
    )
    batch = batches[0]
    problem = Problem(TINY, batch["compact_channel"], batch["targets"])
    torch.testing.assert_close(problem.rate(batch["label"]).float(), batch["rate"], atol=1e-3, rtol=0)
    torch.testing.assert_close(problem.comm, batch["comm"])
    assert "channel" not in batch


def test_the_dense_channel_is_a_choice(store):
    dataset = thzjrc.open_dataset(store)
    sample, same = dataset.as_torch(dense=True)[-3], dataset[77]
    for name in ("channel", "label", "targets"):
        np.testing.assert_allclose(sample[name], getattr(same, name), atol=1e-6)


def test_a_torch_dataset_names_a_damaged_shard(store):
    file = Path(shutil.copytree(store, "copy"), "samples/phases/c.2.0.0")
    content = bytearray(file.read_bytes())
    content[50] ^= 1
    file.write_bytes(content)
    with pytest.raises(DamagedShard, match="samples-000002"):
        thzjrc.open_dataset("copy").as_torch()[33]
