# @package _global_
defaults: [pilots, _self_, {override /propagation: sites}, {override /scene: off_grid}]

system:
  plane: yz
  subarray: [1, 1]
sounding:
  slots: 4
_benchmark:
  name: any_site_pilots
  about: Four slots of pilots at 0 dB, on a new street, square or hall each time.
  min_gain_db: 17.5
  reference: true
  classical: [hedged_pursuit, hedged_scattered, pursuit, omp_random]
  network: model=deepbf_any_site
  shipped: any_site
