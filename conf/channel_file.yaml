channel: null  # a file of your own channels: .npy, .npz, .mat, HDF5 or Zarr
variable: null  # the array to read where the file holds several, such as CH_Response.H
axes: null  # its axes, such as [rx,tx,sample]; by default the system's sizes settle them
layout: null  # another tool's axes and port order: sionna, sionna_rt, deepmimo, teramimo or altmin
normalize: auto  # scale each channel to unit mean power: true, false, or auto for files beyond ±40 dB
