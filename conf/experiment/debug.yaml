# @package _global_
# One batch through training, validation, the test and a report.
defaults:
  - override /logger: csv

effort: quick
report_trials: 2
data:
  batch_size: 2
  validation_samples: 2
trainer:
  max_steps: 1
  limit_val_batches: 1
  limit_test_batches: 1
