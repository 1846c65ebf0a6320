# @package _global_
# One network for faint echoes, few snapshots and an unknown number of targets, in azimuth.
defaults:
  - override /model: deepmusic_sector

scene:
  count: 5
data:
  epoch_samples: 32000
trainer:
  max_epochs: 5
