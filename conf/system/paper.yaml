tx: [32, 32]  # the transmit array's subarrays along the two axes of its plane; [64,1] is a line
rx: [9, 9]  # the receiver's subarrays along its two axes
subarray: [3, 3]  # a subarray's antennas along the two axes
rf_chains: 16  # how many RF chains feed the transmit array
streams: 4  # how many streams of data are sent at once
subcarriers: 1  # how many subcarriers the band is split into
structure: pco  # how the chains are wired to the ports: full, partial, or pco (partially connected with overlap)
span: null  # how many ports each RF chain feeds on pco; by default 4 × ports / rf_chains
array: gosa  # gosa has one port for each subarray, and aosa one for each antenna
coupling: paper  # how two subarrays couple: paper pairs their antennas one to one, and physical sums all pairs
radar: split  # the beams on the targets, F_R: split gives each target its own block of ports, and overlapped nearly all ports
phase_bits: null  # the phase shifters' bits, from 1 to 8; null is any phase
carrier_ghz: 300  # the frequency at the middle of the band
bandwidth_ghz: 15  # the width of the band
spacing: 0.5  # the distance between subarrays, in wavelengths
element_spacing: 0.25  # the distance between a subarray's antennas, in wavelengths
plane: xy  # the plane that the arrays lie in: xy, yz or xz
port_order: null  # the axes that ports are counted along, from slowest to fastest, such as [y,-z]; by default as in plane
orientation: [0, 0, 0]  # the yaw, pitch and roll of the transmit array, in degrees; a positive pitch looks down
rx_orientation: [0, 0, 0]  # the yaw, pitch and roll of the receiver's array, in degrees
users: null  # serve this many single-antenna users in place of one receiver, with one stream for each
null_subcarriers: []  # empty places in the band, from 0, beside the subcarriers in use; a file brings its own
