# @package _global_
# For thzjrc-evaluate: every figure, at the paper's settings.
defaults:
  - override /solver: paper

system:
  subcarriers: 64
figures: [paper]
methods: []
trials: 20
