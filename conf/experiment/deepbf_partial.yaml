# @package _global_
# DeepBF on the partially connected array.

system:
  structure: partial
data:
  generate: true
