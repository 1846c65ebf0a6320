snr_db: 10  # where rates are scored
tx_power_dbm: null  # sets snr_db instead, from thermal noise and the file's path loss, or else the model's
noise_figure_db: 10  # of the receiver, with tx_power_dbm
min_gain_db: null  # the gain to keep on every target, for direct and its kin; by default MMO-AltMin's
user_weights: null  # of each user's rate in the sum, such as [1,1,4,1], for direct and wmmse
transfer: false  # let an unrolled DeepBF run on other RF chains, streams or structure than it was trained on
imports: []  # modules that define your own networks, such as [my_network]
