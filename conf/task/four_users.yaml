# @package _global_
defaults: [channel, _self_, {override /scene: off_grid}]

system:
  structure: partial
  users: 4
_benchmark:
  name: four_users
  about: Four users with one antenna each, and one phase shifter on each port. The rate is their sum.
  min_gain_db: 19
  classical: [direct, hybrid_zf, mmo]
  network: model=deepbf_direct model.layers=20 trainer.max_epochs=1 data.batch_size=8 data.epoch_samples=2400 optimizer.lr=0.02
