channel: null  # your own channels or a ray tracer's paths: .npy, .npz, .mat, HDF5, Zarr, CSV, .p2m or a DeepMIMO folder
variable: null  # the array to read where the file holds several, such as CH_Response.H
axes: null  # the names of the array's axes, such as [rx,tx,sample] or [sample,user,tx]; by default the system's sizes tell them apart
layout: null  # another tool's axes and geometry: sionna, sionna_rt, deepmimo, teramimo or altmin
normalize: auto  # true scales each channel to unit mean power, and false keeps its level; auto scales paths and files beyond ±40 dB, keeps files within ±10 dB, and refuses the rest
conjugate: null  # true if you write y = hᴴx, and false for y = Hx; it is needed where the transmit ports come first
polarisation: null  # which polarisation to read, 0 or 1, where the file holds two
missing_chunks: refuse  # what to do where a Zarr or HDF5 array lacks chunks: refuse it, or read them as zeros
transmitter: null  # which transmitter to read, where the file holds several
tones: null  # which subcarrier each place of a wideband array holds, counted from the carrier, such as [-6,-2,2,6]; null marks a guard
subcarrier_order: null  # rising or fft, which is short for all tones in that order
carrier_phase: null  # add turns each path by the carrier's phase, which Sionna's Paths.a lacks; keep leaves the amplitudes as they are
phase_unit: null  # the unit of a path list's phases, deg or rad, where neither its tracer nor a name gives it
path_power: null  # likewise for its powers: db, loss (in dB) or linear
traced_power_dbm: null  # the power that the tracer sent, where powers are in dBm and their level is kept
user_power: relative  # several users from paths keep their relative strength; equal scales each to unit power
