channel: null  # your own channels or a ray tracer's paths: .npy, .npz, .mat, HDF5, Zarr, CSV, .p2m or a DeepMIMO folder
variable: null  # the array to read where the file holds several, such as CH_Response.H
axes: null  # the names of the array's axes, such as [rx,tx,sample] or [sample,user,tx]; by default the system's sizes tell them apart
layout: null  # another tool's axes and geometry: sionna, sionna_rt, deepmimo, teramimo or altmin
normalize: auto  # scale each channel to unit mean power: true, false, or auto for paths and for files beyond ±40 dB
conjugate: false  # true if you write y = hᴴx rather than y = Hx
polarisation: null  # which polarisation to read, 0 or 1, where the file holds two
missing_chunks: refuse  # what to do where a Zarr or HDF5 array lacks chunks: refuse it, or read them as zeros
transmitter: null  # which transmitter to read, where the file holds several
subcarrier_order: auto  # the order of the file's subcarriers: rising or fft; auto tells it from the numbers, and says what it took
carrier_phase: auto  # add turns each path by the carrier's phase, which Sionna's Paths.a lacks; keep leaves the amplitudes as they are
phase_unit: auto  # the unit of a path list's phases: deg or rad
path_power: auto  # what a column of power holds: db, loss (in dB) or linear
traced_power_dbm: 0  # the power that the tracer sent, where it gives the paths' powers in dBm
user_power: relative  # several users from paths keep their relative strength; equal scales each to unit power
