# @package _global_
# DeepBF on the default structure, from 200 channels.

data:
  generate: true
