# @package _global_
model:
  _target_: thzjrc.models.DeepBF
  layers: 6  # how many rounds of the solver are unrolled. Each model has keys of its own, which `model=NAME --cfg job` shows
  steps: 2  # how many steps on F_RF each layer takes
optimizer:
  lr: 0.03
data:
  epoch_samples: 2048
