# @package _global_
model:
  _target_: thzjrc.models.PaperDeepBF
  width: 256
  hidden: 1024
  dropout: 0.5
  targets: ${scene.count}
optimizer:
  name: sgd
  lr: 0.001
  schedule: constant
data:
  batch_size: 64
trainer:
  gradient_clip_val: null
