# @package _global_
model:
  _target_: thzjrc.models.DeepBFDirect
  layers: 10
  margin_db: 0.2
  penalty: 6.0
optimizer:
  lr: 0.01
data:
  epoch_samples: 2048
