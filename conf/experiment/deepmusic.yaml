# @package _global_
# DeepMUSIC on independent and coherent echoes.
defaults:
  - override /model: deepmusic

trainer:
  max_epochs: 10
