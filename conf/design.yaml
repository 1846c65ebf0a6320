# Design a hybrid beamformer for each channel in a file.
#
#   thzjrc-design channel=H.npy 'targets=[[60,70],[110,75],[140,80]]' out=beams.npz
#   thzjrc-design channel=H.mat 'system.tx=[64,1]' 'system.rx=[4,1]' targets=targets.csv method=direct out=beams.mat
#   thzjrc-design channel=H.npy targets=targets.csv method=deepbf checkpoint=runs/bf/deepbf.ckpt
defaults:
  - system: paper
  - propagation: paper
  - solver: converged
  - method: mmo
  - channel_file
  - link
  - _self_
  - experiment: null
  - quiet

targets: null  # [[azimuth,elevation],...] in degrees, or a CSV file
eta: 0.5  # 1 serves the receiver alone and needs no targets; 0 serves the radar alone
checkpoint: null  # for method=deepbf; it brings its own system
true_channel: null  # score on this file instead, where `channel` is an estimate
out: beams.npz  # or .mat
overwrite: false
beampattern: null  # a .png for the first design's beampattern
phases: null  # a .csv for the phase shifters' settings
combiner: false  # also write the MMSE receive combiner and the rate behind it
seed: 0
device: null  # run the batched torch solver there instead of the numba kernel
