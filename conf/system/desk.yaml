defaults: [paper, _self_]

tx: [8, 8]
rx: [4, 4]
rf_chains: 8
