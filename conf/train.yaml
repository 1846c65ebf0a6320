# Train a network. The best one by validation score is saved as <out>/<model>.ckpt.
#
#   thzjrc-train model=deepbf data.path=data/paper trainer.max_epochs=3 out=runs/bf
#   thzjrc-train model=deepbf_pilots data.path=data/site sounding.slots=1 sounding.snr_db=0 out=runs/site
#   thzjrc-train experiment=deepmusic_sector out=runs/doa
#   thzjrc-train -m data.path=data/paper seed=0,1 optimizer.lr=0.01,0.03 out=runs/sweep
defaults:
  - system: paper
  - propagation: paper
  - scene: paper
  - data: default
  - trainer: cpu
  - logger: wandb
  - _self_
  - model: deepbf
  - experiment: null
  - quiet

out: null  # the run's folder; a new one under runs/ by default
eta: 0.5  # a dataset brings its own, and its own system
snr_db: 10  # where rates are scored; by default a dataset's own
seed: 0
resume: false  # go on from the last checkpoint in out
checkpoint_every: 50  # steps
init: null  # a checkpoint to fine-tune, which brings its architecture
sounding:
  slots: 1  # of pilots, for deepbf_pilots
  snr_db: 0  # of a pilot, on one port
optimizer:
  name: adam  # or sgd
  lr: 0.003
  momentum: 0.9
  weight_decay: 0.0
  schedule: cosine  # or constant
monitor:
  metric: val/loss  # picks the best network, stops early, and is what a sweeper optimises
  mode: null  # min or max; by default the metric's own direction
  patience: null  # stop after this many validations without improvement
  keep: best  # or last
