# @package _global_
defaults: [channel, _self_, {override /scene: off_grid}]

data:
  channel_error_db: [10, 20]
  direction_error_deg: 0
_benchmark:
  name: noisy_channel
  about: The channel comes with noise that is 15 dB stronger than it is.
  min_gain_db: 17.5
  conditions: {channel_error_db: 15}
  reference: true
  classical: [path_fit, direct, mmo]
  network: model=deepbf_paths trainer.max_epochs=1 data.epoch_samples=800
