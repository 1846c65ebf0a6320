defaults: [paper, _self_]

resolution: 0
separation: 4
