# @package _global_
defaults: [directions, _self_]

data:
  echo_snr_db: [-32, -24]
sensing:
  combiner: separating
_benchmark:
  name: faint_targets
  about: Three targets whose echoes are 29 dB under the noise on each port, over 100 snapshots. The score is the share of scenes, in %, with every target found within 1°.
  conditions: {echo_snr_db: -29}
  classical: [sbl, ml, music]
  network: model=deepmusic_sector model.combiner=separating data.least_targets=null data.least_snapshots=null data.echo_snr_db=[-31,-22] data.echo_spread_db=0 data.epoch_samples=16000 trainer.max_epochs=2
