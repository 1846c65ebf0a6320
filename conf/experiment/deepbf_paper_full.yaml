# @package _global_
# Four real steps of the paper's CNN at its full size.
defaults:
  - override /model: deepbf_paper

data:
  generate: true
  channels: 3
  scenes: 8
  batch_size: 2
  validation_samples: 1
trainer:
  max_epochs: 1
