# @package _global_
defaults: [pilots, _self_, {override /propagation: sites}, {override /scene: off_grid}]

system:
  plane: yz
  subarray: [1, 1]
  subcarriers: 64
sounding:
  snr_db: -10
  probes: prior
data:
  batch_size: 64
  epoch_samples: 32000
  validation_samples: 32
_benchmark:
  name: ofdm_pilots
  about: One slot of pilots on 64 subcarriers at −10 dB, on a new street, square or hall each time.
  min_gain_db: 17.5
  reference: true
  classical: [hedged_pursuit, pursuit, somp, any_site]
  network: model=deepbf_ofdm
  shipped: ofdm
  cases: 200
