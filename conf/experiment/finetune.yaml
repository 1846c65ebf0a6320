# @package _global_
# With init=<a deepbf_direct checkpoint>: 16 training channels from a richer scenario.
defaults:
  - override /model: deepbf_direct
  - override /propagation: clustered

system:
  structure: partial
data:
  generate: true
  channels: 20
  scenes: 16
trainer:
  max_epochs: 4
