# @package _global_
# A narrow copy of the cited DeepMUSIC.
defaults:
  - override /model: deepmusic_paper

model:
  width: 16
  hidden: 256
  dropout: 0.1
trainer:
  max_epochs: 20
