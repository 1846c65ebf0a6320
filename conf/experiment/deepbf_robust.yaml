# @package _global_
# Trained on noisy channels and directions, scored on the true ones.
defaults:
  - override /model: deepbf_robust

system:
  structure: pco
