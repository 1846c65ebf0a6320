# @package _global_
# DeepBF on the partially connected array, where one phase step is exact.

system:
  structure: partial
model:
  layers: 4
  steps: 1
data:
  generate: true
