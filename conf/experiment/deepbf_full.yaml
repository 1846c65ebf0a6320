# @package _global_
# The start is already exact on the fully connected array, so one layer is enough.

system:
  structure: full
model:
  layers: 1
  steps: 1
trainer:
  max_epochs: 1
data:
  generate: true
