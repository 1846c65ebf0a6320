# wandb sweep docs/examples/wandb_sweep.yaml, then wandb agent <the id that it prints>
program: thzjrc-train
method: bayes
metric:
  name: val/loss
  goal: minimize
command:
  - ${program}
  - model=deepbf
  - data.generate=true
  - logger.mode=online
  - ${args_no_hyphens}
parameters:
  optimizer.lr:
    distribution: log_uniform_values
    min: 0.003
    max: 0.1
  model.layers:
    values: [4, 6, 8]
  monitor.patience:
    values: [null, 2]
