snr_db: 10  # where rates are scored
tx_power_dbm: null  # sets snr_db instead, from the path loss over propagation.distance_m and thermal noise
noise_figure_db: 10  # of the receiver, with tx_power_dbm
min_gain_db: null  # for the direct method, the gain to keep on every target; by default MMO-AltMin's
transfer: false  # let an unrolled DeepBF run on other RF chains, streams or structure than it was trained on
imports: []  # modules that define your own networks, such as [my_network]
