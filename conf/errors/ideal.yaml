port_phase_deg: 0  # the standard deviation of each port's phase
port_gain_db: 0  # the standard deviation of each port's gain
tile_phase_deg: 0  # the standard deviation of the phase that a tile of ports shares
tile: 4  # how many subarrays lie along a tile's side
chain_phase_deg: 0  # the standard deviation of each RF chain's phase
chain_gain_db: 0  # the standard deviation of each RF chain's gain
yaw_deg: 0  # how far the mount is turned about the vertical; in training, the standard deviation of that angle
pitch_deg: 0  # how far the mount looks down; in training, the standard deviation of that angle
roll_deg: 0  # how far the mount is turned about its own normal; in training, the standard deviation of that angle
seed: 0  # the seed from which the errors are drawn
file: null  # an .npz with port_gain, and perhaps chain_gain and orientation, instead of all the above
