mode: ${oc.env:WANDB_MODE,null}  # W&B: offline, online or disabled; by default online only inside a W&B sweep
project: ${oc.env:WANDB_PROJECT,thzjrc}
entity: ${oc.env:WANDB_ENTITY,null}
group: ${oc.env:WANDB_RUN_GROUP,null}
name: ${oc.env:WANDB_NAME,null}
