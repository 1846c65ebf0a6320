# @package _global_
# The same with 64 subcarriers.
defaults:
  - override /model: deepbf_direct

system:
  structure: partial
  subcarriers: 64
data:
  batch_size: 2
  epoch_samples: 64
  validation_samples: 8
