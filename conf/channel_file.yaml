channel: null  # your own channels, as matrices or a ray tracer's paths: .npy, .npz, .mat, HDF5, Zarr, or a CSV of paths
variable: null  # the array to read where the file holds several, such as CH_Response.H
axes: null  # such as [rx,tx,sample] or [sample,user,tx]; by default the system's sizes settle them
layout: null  # another tool's axes and geometry: sionna, sionna_rt, deepmimo, teramimo or altmin
normalize: auto  # scale each channel to unit mean power: true, false, or auto for paths and for files beyond ±40 dB
conjugate: false  # true if you write y = hᴴx rather than y = Hx
polarisation: null  # 0 or 1, where the file holds two
missing_chunks: refuse  # or zeros, where a Zarr or HDF5 array leaves out its empty chunks
