# The iterations that the paper reports.
defaults: [converged, _self_]

outer: 10
inner: 20
