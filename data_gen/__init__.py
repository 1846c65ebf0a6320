"""Sampling, labelling, the Zarr store and the executors."""

from thzjrc.data_gen.dataset import Dataset, Sample, open_dataset
from thzjrc.data_gen.executors import Executor
from thzjrc.data_gen.generation import generate
from thzjrc.data_gen.layout import DatasetConfig
from thzjrc.data_gen.sampling import Purpose, Scenario
from thzjrc.data_gen.store import DamagedShard

__all__ = [
    "DamagedShard",
    "Dataset",
    "DatasetConfig",
    "Executor",
    "Purpose",
    "Sample",
    "Scenario",
    "generate",
    "open_dataset",
]
