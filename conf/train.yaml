# Train a network. The best one by monitor.metric is saved as <out>/<model>.ckpt: on a named task or your own that is
# the validation score, and otherwise the validation loss.
#
#   thzjrc-train model=deepbf data.path=data/paper trainer.max_epochs=3 out=runs/bf
#   thzjrc-train model=deepbf_pilots data.path=data/site sounding.slots=1 sounding.snr_db=0 out=runs/site
#   thzjrc-train experiment=deepmusic_sector out=runs/doa
#   thzjrc-train task=pilots model=module model._target_=my_module.MyNet data.path=data/site out=runs/mine
#   thzjrc-train experiment=debug task=partial_beams model=small
#   thzjrc-train -m data.path=data/paper seed=0,1 optimizer.lr=0.01,0.03 out=runs/sweep
defaults:
  - system: paper
  - propagation: paper
  - errors: ideal
  - scene: paper
  - data: default
  - trainer: cpu
  - logger: wandb
  - _self_
  - task: null
  - callbacks: null
  - model: deepbf
  - experiment: null
  - quiet

out: null  # the run's folder; a new one under runs/ by default
task: null  # channel, pilots or directions: what a plain module learns; a named task, such as room_pilots; or your own, as an entry with a _target_
eta: 0.5  # the weight of the receiver against the targets; a dataset brings its own, and its own system
snr_db: 10  # the SNR at which rates are scored; by default a dataset's own
user_power: relative  # several users in a room keep their relative strength; equal scales each to unit power
seed: 0  # the seed of the first weights and of the order and the draws of the samples
effort: ${oc.env:THZJRC_EFFORT,full}  # quick is for a trial: a prior of random sites is taken from fewer of them, and curves.png is not drawn
resume: false  # go on from the last checkpoint in out
checkpoint_every: 50  # how many steps lie between two saves of the state to resume from
report_trials: 0  # after the run, write a brief report on this many cases into <out>/report
init: null  # a checkpoint to fine-tune, which brings its architecture
calibration: null  # a calibration.npz from thzjrc-calibrate; training then meets only what it leaves of the errors
sounding:
  slots: 1  # how many slots of pilots the array hears
  snr_db: 0  # a pilot's power over the noise on one port
  probes: scattered  # what a plain module hears pilots through: scattered, matched, prior, learned with it, or leading, which are those of the board's leading row
sensing:
  combiner: matched  # what a plain module hears echoes through: matched, separating, random, learned with it, or leading, which is that of the board's leading row
  step: 1.0  # the step, in degrees, between the azimuths that a plain module scores
  elevation_step: 2.5  # the step, in degrees, between the elevations that a plain module scores
loss: null  # score, labels or cost, on task=channel, whose named tasks default to score. For a plain module on any task, loss._target_ names a function of (outputs, truth)
metrics: null  # metrics of your own, each as metrics.NAME._target_, with metrics.NAME.mode=min if lower is better
callbacks: null  # Lightning's callbacks or your own, each as callbacks.NAME._target_ and its keys
scheduler: null  # any of torch's schedulers, as scheduler._target_ and its keys, in place of optimizer.schedule
optimizer:
  name: adam  # adam or sgd; or give any of torch's optimisers as optimizer._target_ and its keys
  lr: 0.003  # the learning rate at the start; a model may bring its own
  momentum: 0.9  # the momentum of sgd, or adam's first beta
  weight_decay: 0.0  # the weight decay, which adam applies as AdamW does
  schedule: cosine  # how the learning rate moves: cosine or constant
monitor:
  metric: null  # the metric that picks the best network, stops a run early and steers a sweeper; by default val/score on a named task or your own, else val/loss
  mode: null  # min or max, whichever is better; by default the metric's own direction
  patience: null  # stop after this many validations without improvement
  keep: best  # which network the run keeps: the best or the last
