mode: ${oc.env:WANDB_MODE,null}  # W&B: offline, online or disabled; by default online only inside a W&B sweep
project: ${oc.env:WANDB_PROJECT,thzjrc}
entity: ${oc.env:WANDB_ENTITY,null}
group: ${oc.env:WANDB_RUN_GROUP,null}
name: ${oc.env:WANDB_NAME,null}
id: ${oc.env:WANDB_RUN_ID,null}  # by default a new one; each run of a sweep adds its number
dir: ${oc.env:WANDB_DIR,null}  # where W&B keeps its files; by default in out
upload: true  # false records a checkpoint by its path and hash, and sends none of it
timeout_s: 300  # the longest that a job waits at its end for W&B's uploads
tags: []  # by default those of WANDB_TAGS
notes: ${oc.env:WANDB_NOTES,null}
also: []  # tensorboard and mlflow, beside W&B; logger=[wandb,mlflow] says the same
mlflow_uri: ${oc.env:MLFLOW_TRACKING_URI,null}  # by default the folder mlruns in out, or in the sweep's
