# Design a hybrid beamformer for each channel in a file, or for each set of pilots.
#
#   thzjrc-design channel=H.npy 'targets=[[60,70],[110,75],[140,80]]' out=beams.npz
#   thzjrc-design channel=H.mat 'system.tx=[64,1]' 'system.rx=[4,1]' targets=targets.csv method=direct out=beams.mat
#   thzjrc-design channel=H.npy 'axes=[sample,user,tx]' targets=targets.csv method=direct min_gain_db=6
#   thzjrc-design pilots=y.npy wave=physical targets=targets.csv method=deepbf checkpoint=runs/site/deepbf_pilots.ckpt
#   thzjrc-design channel=H.npy echoes=echoes.npy wave=physical deepmusic=runs/doa/deepmusic.ckpt
#   thzjrc-design channel=H.npy echoes=ports.npy wave=physical finder=ml
defaults:
  - system: paper
  - propagation: paper
  - errors: ideal
  - solver: converged
  - method: mmo
  - channel_file
  - link
  - _self_
  - experiment: null
  - quiet

targets: null  # the targets, as [[azimuth,elevation],...] in degrees or as a CSV file
eta: 0.5  # the weight of the receiver against the targets: 1 serves the receiver alone and needs no targets, and 0 serves the radar alone; a checkpoint brings its own
checkpoint: null  # a network's file or run's folder, which is then the method; it brings its own system
calibration: null  # a calibration.npz from thzjrc-calibrate; designs are then the settings to command
true_channel: null  # score on this file instead, where `channel` is an estimate or there are only pilots
true_variable: null  # score on this array, of true_channel or else of channel
pilots: null  # a file of [sample,slot,rf] instead of channel, for a network that works from pilots
pilots_variable: null  # the array to read, where the file of pilots holds several
echoes: null  # a file of [sample,rf,snapshot] or [sample,tx,snapshot] in which to find the targets
echo_axes: null  # the order of the echoes' axes, such as [sample,tx,snapshot]; by default their sizes settle it
wave: null  # needed with pilots and echoes: physical as an array hears them, or conjugate, as our simulator makes them
constant_echo: null  # what a part of the echoes is that stays the same on every port and snapshot: a DC offset, or a still target at broadside
echoes_variable: null  # the array to read, where the file of echoes holds several
deepmusic: null  # the checkpoint that finds the targets in the echoes
finder: null  # a classical finder, music or ml: on the ports' own echoes, or behind the combiner of deepmusic=
search:
  azimuth: null  # the range of azimuths, in degrees in the array's frame, that a finder without a checkpoint searches; by default all that is in front
  elevation: null  # the range of elevations that such a finder searches
target_count: null  # how many targets each scene has; by default the finder decides
out: beams.npz  # the .npz or .mat file to write
overwrite: false  # true replaces files that already exist
beampattern: null  # a .png for the first design's beampattern
phases: null  # a .csv for the phase shifters' settings
combiner: false  # also write the MMSE receive combiner and the rate behind it
seed: 0  # the seed of the methods that draw random phases, and of the noise on simulated pilots
device: null  # a device such as cuda, on which to run the batched torch solver instead of the numba kernel
