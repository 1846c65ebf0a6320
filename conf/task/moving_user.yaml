# @package _global_
task:
  _target_: thzjrc.tasks.tracking.TrackingTask
  frames: 32  # 20 ms apart
  routes: null  # a path list with axes [route, frame, path], to score on in the place of random sites
  listens: false  # whether a plain module gives a second map, of where to listen
  min_gain_db: 17.5
data:
  batch_size: 8
  epoch_samples: 512
  validation_samples: 4
_benchmark:
  name: moving_user
  about: A user crosses a new site for 32 frames. In each, the array chooses where to listen, and hears one slot at 0 dB.
  min_gain_db: 17.5
  classical: [bayes_tracker, any_site_averaged, any_site_held, refining_sweep]
  network: model=deepbf_tracker
  shipped: tracker
  cases: 64
