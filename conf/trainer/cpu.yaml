accelerator: cpu  # cpu, gpu or auto. Any argument of Lightning's Trainer, as trainer.<name>, either works or is refused
devices: 1  # how many devices each node uses; more than one trains with DDP
num_nodes: 1  # how many machines train together
max_epochs: 3  # how many epochs to train for, unless you give max_steps or max_time
gradient_clip_val: 1.0  # the largest norm of a step's gradient
log_every_n_steps: 10  # how many steps lie between two logged losses
enable_progress_bar: true  # whether to show a progress bar
