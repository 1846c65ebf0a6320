path: null  # a store from thzjrc-generate
generate: false  # instead of path, use the store under root that matches this configuration, making it if need be
root: data
channels: 200  # how many channels a generated store has
scenes: 16
seed: 0
batch_size: 16
samples: null  # train on this many of the store's labels, spread evenly; each epoch then holds them all, repeated up to epoch_samples
epoch_samples: null  # at most this many in an epoch; by default the whole store, or 4,096 drawn on the fly
validation_samples: 128  # the test split gets as many
buffer_mb: 256  # megabytes of samples that are shuffled together
positions: null  # from pilots, train on this many of the store's positions, spread evenly
pilot_snr_db: null  # a range from which each training pilot takes its SNR; by default sounding.snr_db alone
channel_error_db: null  # a range such as [-10,15]: the network sees a noisy channel
direction_error_deg: 0  # the largest standard deviation of the errors in the targets' azimuths
echo_snr_db: [-14, 14]  # the range of the echoes' SNR at one port, for training a direction finder
snapshots: 100
coherent_share: 0.4
least_snapshots: null  # draw each scene's number of snapshots from here up to snapshots, with stronger echoes where it is low
least_targets: null  # draw each scene's number of targets from here up to scene.count
echo_spread_db: 0  # in half the scenes, each echo is up to this much stronger or weaker
