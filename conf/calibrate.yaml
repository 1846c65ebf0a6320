# Find an array's errors from the pilots of ordinary traffic, or from received powers.
#
#   thzjrc-calibrate site=site.npz system.plane=yz out=first                                  writes first/probes.npz
#   thzjrc-calibrate site=site.npz system.plane=yz pilots=log.npz wave=physical out=second    writes second/calibration.npz
#   thzjrc-calibrate pilots=powers.npz 'system.tx=[36,1]' out=third                           from powers alone, with no site
defaults:
  - system: paper
  - channel_file
  - _self_
  - experiment: null
  - quiet

site: null  # a ray tracer's paths, or a store made from them or from the room
pilots: null  # a log file that holds w, setting and y, or else w and power_db
wave: null  # needed with a log of pilots: physical if its y is as an array hears it, or conjugate, as our simulator makes it
positions: 1500  # the most of the site's positions to use
probe_sets: 16  # how many sets of probes to write to probes.npz
parts: [chains, mounting, ports]  # which kinds of error to fit
checkpoint: null  # a network whose probes or combiner are written too, as the settings to command; given alone, its own probes are written
imports: []  # modules that define that network, if it is your own
out: null  # the folder to write to; by default a new one under outputs/
effort: ${oc.env:THZJRC_EFFORT,full}  # quick is for a trial: it climbs for fewer steps
overwrite: false  # true replaces the files of an earlier calibration in out
seed: 0  # the seed of the probes that are written
