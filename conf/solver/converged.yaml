outer: 500  # the most rounds of the alternation
inner: 4  # the most conjugate-gradient steps in a round
tolerance: 1.0e-4  # stop when a round lowers J by less than this share
start: matched  # the first F_RF: matched to the goal, or random as in the paper
seed: 0  # the seed of the random start
scale_in_loop: false  # scale F_BB in every round, as the paper prints it
device: ${device}  # where the solver runs; set it with device=
