# @package _global_
model:
  _target_: thzjrc.models.DeepBFRobust
  layers: 6
  margin_db: 0.2
  penalty: 3.0
  width: 8
optimizer:
  lr: 0.02
data:
  batch_size: 8
  epoch_samples: 1024
  channel_error_db: [-10, 15]
  direction_error_deg: 0.5
