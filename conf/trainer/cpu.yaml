accelerator: cpu  # any argument of Lightning's Trainer works as trainer.<name>
devices: 1  # more than one trains with DDP
num_nodes: 1
max_epochs: 3
gradient_clip_val: 1.0
log_every_n_steps: 10
enable_progress_bar: true
