# @package _global_
# The same over both angles, in a sector that holds the paper's three targets.
defaults:
  - override /model: deepmusic_sector

model:
  step: 1.0
scene:
  count: 4
  azimuth: [30, 150]
  elevation: [60, 85]
data:
  epoch_samples: 12800
  echo_snr_db: [-18, 12]
trainer:
  max_epochs: 4
