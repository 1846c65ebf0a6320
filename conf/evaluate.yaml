# Compare designs on fresh channels, into metrics.json and report.html, or draw figures.
#
#   thzjrc-evaluate deepbf=runs/bf/deepbf.ckpt deepmusic=runs/doa/deepmusic.ckpt out=report
#   thzjrc-evaluate deepbf=runs/site/deepbf_pilots.ckpt channel=site.npz trials=500 out=site
#   thzjrc-evaluate task=room_pilots checkpoints=runs/mine
#   thzjrc-evaluate checkpoints=runs/sweep out=ranking
#   thzjrc-evaluate 'methods=[mmo,direct,taltmin]' system.structure=partial out=partial
#   thzjrc-evaluate experiment=paper out=outputs/paper
defaults:
  - system: paper
  - propagation: paper
  - errors: ideal
  - scene: off_grid
  - solver: converged
  - logger: wandb
  - channel_file
  - link
  - _self_
  - experiment: null
  - quiet

out: null  # the report's folder; a new one under outputs/ by default
overwrite: false  # replace a report that is already in out
deepbf: null  # a beamformer's checkpoint, a [list] of them, or a sweep's folder; it brings its own system
deepmusic: null  # a direction finder's checkpoint, a [list] of them, or a sweep's folder
checkpoints: null  # a checkpoint of any kind, a [list] of them, or a sweep's folder
_task: null  # the task to score on; by default that of the checkpoints, or channel. A named task shows its leaderboard with your rows in it
submission: null  # a submission.json, to score again on the test set and on fresh cases from seed
publish: false  # write the rows that were scored into the board of your own named task
dataset: null  # a store, to score on its test split
calibration: null  # a calibration.npz from thzjrc-calibrate; every method then works from it
metrics: null  # metrics of your own, each as metrics.NAME._target_, a function of (design, problem) or of (found, targets)
methods: null  # the classical rows: any methods of thzjrc-design, or the task's baselines; by default those that suit the task
controls: true  # beside a network, show it untrained, with its classical rivals and the solver given the same time
site: null  # the store that a network from pilots was trained on, if it has moved; beside any_site, one for the look-up
curve_trials: 50  # cases for each point of the curves about speed, pilots, faint echoes and users; 0 leaves those out
effort: ${oc.env:THZJRC_EFFORT,full}  # quick is for a trial: it tunes the classical rivals less, so they score lower, and draws fewer points
trials: 100  # the most cases to score on; by default all of a file's, and all of a finite task's test rows
eta: 0.5  # the weight of the receiver against the targets; by default that of the dataset or the checkpoint
seed: 0  # the seed of the channels, the targets and the noise
targets: null  # fixed [[azimuth,elevation],...] or a CSV file, instead of random scenes
channel_error_db: null  # designs get the channel with noise this many dB above it, and are scored on the true one
direction_error_deg: 0  # designs get the targets' azimuths with errors of this standard deviation
echo_snr_db: 10  # each echo's power over the noise at one port
snapshots: 100  # how many snapshots of the echoes a scene has
coherent: false  # true has all targets return the same waveform
count_known: true  # false has the finders decide how many targets there are
power:
  shifter_mw: 10  # the power that one phase shifter draws, for the bits per joule
  chain_mw: 100  # the power that one RF chain draws
  amplifier_mw: 100  # the power that the amplifier behind each port draws
  common_mw: 10000  # the power that the rest of the transmitter draws
figures: []  # draw these instead of the report: [paper], or names or numbers such as [rate_snr,9]
workers: null  # how many processes draw the figures; by default one for each core
device: null  # a device such as cuda, on which to run the batched torch solver instead of the numba kernel
