# @package _global_
defaults: [channel, _self_, {override /scene: off_grid}]

system:
  subcarriers: 64
data:
  batch_size: 4
  epoch_samples: 256
  validation_samples: 16
_benchmark:
  name: wideband_beams
  about: The paper's array and its 64 subcarriers over 15 GHz, given the channel.
  min_gain_db: 17.5
  classical: [direct, mmo]
  network: model=deepbf_direct model.layers=20 trainer.max_epochs=1 data.epoch_samples=800 optimizer.lr=0.003
  cases: 200
