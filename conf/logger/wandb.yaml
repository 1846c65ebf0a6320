mode: ${oc.env:WANDB_MODE,null}  # W&B's mode: offline, online or disabled; by default it is online only inside a W&B sweep
project: ${oc.env:WANDB_PROJECT,thzjrc}  # the project in W&B, and the experiment in MLflow
entity: ${oc.env:WANDB_ENTITY,null}  # the team or the user in W&B
group: ${oc.env:WANDB_RUN_GROUP,null}  # the group of runs; by default a sweep's runs share one
name: ${oc.env:WANDB_NAME,null}  # the run's name; by default that of its folder
id: ${oc.env:WANDB_RUN_ID,null}  # the run's id in W&B; by default a new one. Each run of a sweep adds its number
dir: ${oc.env:WANDB_DIR,null}  # where W&B keeps its files; by default in out
upload: true  # false records a checkpoint by its path and hash, and sends none of it
timeout_s: 300  # the most seconds that a job waits at its end for W&B's uploads
tags: []  # the run's tags; by default those of WANDB_TAGS
notes: ${oc.env:WANDB_NOTES,null}  # a text that describes the run
_others: []  # what logger=[wandb,mlflow] puts beside W&B
mlflow_uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # where MLflow writes; by default the folder mlruns in out, or in the sweep's folder
