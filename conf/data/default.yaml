path: null  # a store from thzjrc-generate
generate: false  # instead of path, use the store under root that matches this configuration, making it if need be
root: data
channels: 200  # of that store
scenes: 16
seed: 0
batch_size: 16
samples: null  # train on this many of the store's labels, spread evenly; each epoch then holds them all, repeated up to epoch_samples
epoch_samples: null  # at most this many in an epoch; by default the whole store, or 4,096 drawn on the fly
validation_samples: 128  # and as many for the test
buffer_mb: 256  # the shuffle buffer
positions: null  # from pilots, train on this many of the store's positions, spread evenly
pilot_snr_db: null  # a range from which each training pilot takes its SNR; by default sounding.snr_db alone
channel_error_db: null  # a range such as [-10,15]: the network sees a noisy channel
direction_error_deg: 0  # the most standard deviation of the azimuths' errors
echo_snr_db: [-14, 14]  # for DeepMUSIC
snapshots: 100
coherent_share: 0.4
least_snapshots: null  # draw each scene's number from here up to snapshots, with stronger echoes where it is low
least_targets: null  # likewise up to scene.count
echo_spread_db: 0  # in half the scenes, each echo is up to this much stronger or weaker
