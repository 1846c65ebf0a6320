snr_db: 10  # the SNR at which rates are scored; with dataset=, by default the store's own
tx_power_dbm: null  # the transmitted power, from which the SNR is worked out with thermal noise and the path loss of the file, or else of the model
noise_figure_db: 10  # the receiver's noise figure, which counts only with tx_power_dbm
min_gain_db: null  # the gain to keep on every target, for the methods that can keep one; by default the gain that MMO-AltMin reaches
user_weights: null  # the weight of each user's rate in the sum, such as [1,1,4,1], for direct and wmmse
transfer: false  # let an unrolled DeepBF run on other RF chains, streams or structure than it was trained on
imports: []  # modules that define your own networks, such as [my_network]
target_unit: null  # deg or rad; it is needed where the targets' bare numbers are all under 2π
elevation_from: null  # zenith or horizon; by default the zenith, but it is needed for elevations under 30° on an upright array
