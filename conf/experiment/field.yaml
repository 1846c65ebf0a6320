# @package _global_
# For thzjrc-evaluate: the setting in which MO-AltMin was published.
defaults:
  - override /propagation: clustered

system:
  tx: [12, 12]
  rx: [6, 6]
  subarray: [1, 1]
  plane: yz
  structure: full
  rf_chains: 4
eta: 1
snr_db: 0
methods: [digital, mmo, mo_altmin, pe_altmin, direct]
scene:
  count: 0
trials: 500
