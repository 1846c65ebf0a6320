outer: 500  # most rounds of the alternation
inner: 4  # most conjugate-gradient steps in a round
tolerance: 1.0e-4  # stop when a round lowers J by less than this share
start: matched  # or random, as in the paper
seed: 0  # of the random start
scale_in_loop: false  # scale F_BB in every round, as the paper prints it
device: ${device}
