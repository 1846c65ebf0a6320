# @package _global_
# DeepBF trained on J itself, for sixty steps.

model:
  layers: 6
  steps: 3
loss: cost
optimizer:
  lr: 0.08
data:
  batch_size: 4
  epoch_samples: 240
trainer:
  max_epochs: 1
  gradient_clip_val: 0.01  # so that no one hard case sets Adam's scale
