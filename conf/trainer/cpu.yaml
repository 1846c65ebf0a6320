accelerator: cpu  # an argument of Lightning's Trainer, as trainer.<name>, works or is refused
devices: 1  # more than one trains with DDP
num_nodes: 1
max_epochs: 3  # gives way to a max_steps or max_time of yours
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
