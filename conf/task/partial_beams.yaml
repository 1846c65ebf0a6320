# @package _global_
defaults: [channel, _self_, {override /scene: off_grid}]

system:
  structure: partial
_benchmark:
  name: partial_beams
  about: One phase shifter on each port, given the channel.
  min_gain_db: 19
  classical: [direct, mmo]
  network: model=deepbf_direct model.layers=56 trainer.max_epochs=1 data.batch_size=8 data.epoch_samples=1200 optimizer.lr=0.003
