# @package _global_
defaults:
  - override /task: moving_user

model:
  _target_: thzjrc.models.DeepBFTracker
  width: 80
  layers: 3
optimizer:
  lr: 0.002
  weight_decay: 0.05
data:
  batch_size: 128
  epoch_samples: 204800
  validation_samples: 4
trainer:
  max_epochs: 3
  gradient_clip_val: 10
checkpoint_every: 160
