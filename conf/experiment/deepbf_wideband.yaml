# @package _global_
# DeepBF with 64 subcarriers and one F_RF.

system:
  subcarriers: 64
data:
  generate: true
  channels: 100
  scenes: 4
  batch_size: 2
  epoch_samples: 128
  validation_samples: 8
