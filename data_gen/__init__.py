"""Sampling, labelling, the Zarr store and the executors."""

from typing import TYPE_CHECKING

from thzjrc.lazy import on_first_use

if TYPE_CHECKING:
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
_HOMES = {
    "Dataset": "dataset",
    "Sample": "dataset",
    "open_dataset": "dataset",
    "Executor": "executors",
    "generate": "generation",
    "DatasetConfig": "layout",
    "Purpose": "sampling",
    "Scenario": "sampling",
    "DamagedShard": "store",
}
__getattr__ = on_first_use(__name__, _HOMES)
