# Label channels and target scenes with method=mmo or direct, into a Zarr store. The same command finishes or repairs it.
#
#   thzjrc-generate out=data/paper channels=100 scenes=10000 workers=2
#   thzjrc-generate out=data/mine channel=H.mat 'system.tx=[8,8]' scenes=50
#   thzjrc-generate out=data/site channel=site.npz system.plane=yz 'system.subarray=[1,1]' scenes=1
#   thzjrc-generate out=data/room propagation=room system.plane=yz channels=10000 scenes=1
#   thzjrc-generate out=data/direct method=direct system.structure=partial
#   thzjrc-generate -m out=data/sweep eta=0.1,0.5,0.9
defaults:
  - system: paper
  - propagation: paper
  - scene: paper
  - solver: labels
  - method: mmo
  - logger: csv
  - channel_file
  - _self_
  - experiment: null
  - quiet

out: data/paper  # the folder of the store
channels: 100  # how many channels to draw; with channel=FILE, all of the file's unless you set this
scenes: 100  # how many sets of targets each channel is labelled with
eta: 0.5  # the weight of the receiver against the targets: 1 serves the receiver alone, and 0 the radar alone
snr_db: 10  # the SNR at which the stored rates are scored
min_gain_db: null  # for method=direct, the gain to keep on every target; by default MMO-AltMin's
user_weights: null  # for method=direct, the weight of each user's rate
seed: 0  # the seed of the channels and the targets
shard_size: 1024  # how many samples one unit of work holds
workers: null  # how many local processes label; by default one for each core
task_index: 0  # in a job array, this job takes every task_count-th shard from here
task_count: 1  # how many jobs the job array has
scheduler: null  # the address of a Dask scheduler, such as tcp://127.0.0.1:8786
worker_wait_s: 30  # how many seconds that scheduler may be without a worker
device: null  # run the batched torch solver there (cpu, cuda) instead of the numba kernel
