# @package _global_
# Trained on rate and target gain, on the partially connected array.
defaults:
  - override /model: deepbf_direct

system:
  structure: partial
