defaults: [converged, _self_]

outer: 10
inner: 3
tolerance: 1.0e-3
