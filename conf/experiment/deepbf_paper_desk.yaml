# @package _global_
# A narrow copy of the paper's CNN, on 100 channels as in the paper. It keeps its last weights, as the paper does.
defaults:
  - override /system: desk
  - override /model: deepbf_paper

model:
  width: 16
  hidden: 512
optimizer:
  name: adam
  lr: 0.001
  schedule: cosine
data:
  generate: true
  channels: 100
  scenes: 200
trainer:
  max_epochs: 12
monitor:
  keep: last
