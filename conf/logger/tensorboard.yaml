defaults: [csv, _self_]

_others: [tensorboard]
