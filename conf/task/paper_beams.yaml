# @package _global_
defaults: [channel, _self_, {override /scene: off_grid}]

data:
  generate: true
_benchmark:
  name: paper_beams
  about: The paper's array, given the channel. Direct is close to the bound, so little but time is left to win.
  min_gain_db: 17.5
  classical: [direct, mmo]
  network: model=deepbf_direct model.layers=20 trainer.max_epochs=1 data.batch_size=8 data.epoch_samples=2400 optimizer.lr=0.003 data.generate=false
