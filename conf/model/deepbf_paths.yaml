# @package _global_
model:
  _target_: thzjrc.models.DeepBFPaths
  layers: 12
  margin_db: 0.2
  penalty: 6.0
  paths: 6
optimizer:
  lr: 0.003
data:
  batch_size: 8
  epoch_samples: 1024
  channel_error_db: [10, 20]
