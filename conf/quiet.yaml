# Hydra writes no folders or logs of its own: each command keeps its results under `out`.
defaults:
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none
  - _self_

hydra:
  run:
    dir: .
  output_subdir: null
  job:
    chdir: false
