mode: ${oc.env:WANDB_MODE,offline}  # W&B: offline, online or disabled
project: thzjrc
entity: null
group: null
name: null
