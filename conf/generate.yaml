# Label channels and target scenes with MMO-AltMin, into a Zarr store. The same command finishes or repairs it.
#
#   thzjrc-generate out=data/paper channels=100 scenes=10000 workers=2
#   thzjrc-generate out=data/mine channel=H.mat 'system.tx=[8,8]' scenes=50
#   thzjrc-generate -m out=data/sweep eta=0.1,0.5,0.9
defaults:
  - system: paper
  - propagation: paper
  - scene: paper
  - solver: labels
  - logger: csv
  - channel_file
  - _self_
  - experiment: null
  - quiet

out: data/paper  # the store
channels: 100  # channel draws; with channel=FILE, all of the file's unless you set this
scenes: 100  # target sets for each channel
eta: 0.5  # 1 serves the receiver alone, 0 the radar alone
snr_db: 10  # where the stored rates are scored
seed: 0
shard_size: 1024  # samples in one unit of work
workers: null  # local processes; all cores by default
task_index: 0  # in a job array, this job takes every task_count-th shard from here
task_count: 1
scheduler: null  # the address of a Dask scheduler, such as tcp://127.0.0.1:8786
device: null  # run the batched torch solver there (cpu, cuda) instead of the numba kernel
