defaults: [paper, _self_]

tx: [4, 4]
rx: [2, 2]
subarray: [2, 2]
rf_chains: 4
streams: 2
