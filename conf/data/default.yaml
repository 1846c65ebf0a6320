path: null  # the store to train on, from thzjrc-generate
generate: false  # instead of path, use the store under root that matches this configuration, making it if need be
root: data  # the folder in which data.generate=true keeps its stores
channels: 200  # how many channels a generated store has
scenes: 16  # how many sets of targets each channel of a generated store has
seed: 0  # the seed of a generated store
batch_size: 16  # how many samples each process takes in a step
samples: null  # train on this many of the store's labels, spread evenly; each epoch then holds them all, repeated up to epoch_samples
epoch_samples: null  # the most samples in an epoch; null is the whole store, or 4,096 samples that are drawn on the fly
validation_samples: 128  # how many samples validate, and how many test
buffer_mb: 256  # megabytes of samples that are shuffled together
positions: null  # from pilots, train on this many of the store's positions, spread evenly
pilot_snr_db: null  # a range from which each training pilot takes its SNR; by default sounding.snr_db alone
channel_error_db: null  # a range, such as [-10,15], for the power of the noise on the channel that the network sees, over that of the channel
direction_error_deg: 0  # the largest standard deviation of the errors in the targets' azimuths
echo_snr_db: [-14, 14]  # the range of the echoes' SNR at one port, for training a direction finder
snapshots: 100  # how many snapshots of the echoes a scene has
coherent_share: 0.4  # the share of scenes in which all targets return the same waveform
least_snapshots: null  # draw each scene's number of snapshots from here up to snapshots, with stronger echoes where it is low
least_targets: null  # draw each scene's number of targets from here up to scene.count
echo_spread_db: 0  # in half the scenes, each echo is up to this many dB stronger or weaker
