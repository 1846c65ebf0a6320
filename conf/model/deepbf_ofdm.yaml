# @package _global_
defaults:
  - override /propagation: sites

model:
  _target_: thzjrc.models.DeepBFOFDM
  slots: ${sounding.slots}
  snr_db: ${sounding.snr_db}
  width: 80
  layers: 3
system:
  plane: yz
  subarray: [1, 1]
  subcarriers: 64
optimizer:
  lr: 0.002
  weight_decay: 0.02
data:
  batch_size: 128
  epoch_samples: 256000
  validation_samples: 64
  pilot_snr_db: [-15, 20]
trainer:
  max_epochs: 4
  gradient_clip_val: 10
monitor:
  keep: last
checkpoint_every: 250
