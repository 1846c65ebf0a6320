#!/usr/bin/env bash
# The tables of docs/pilots.md: bash benchmarks/pilots.sh SITE.npz. It skips what is already done.
set -euo pipefail
site=$1
arrays=(system.plane=yz 'system.subarray=[1,1]')
train() { thzjrc-train model=deepbf_pilots data.path=data/street out="runs/$1" resume=true logger=csv "${@:2}"; }
score() { [ -e "report/$1/report.html" ] || thzjrc-evaluate channel="$site" trials=500 logger=csv out="report/$1" "${@:2}"; }

thzjrc-generate channel="$site" "${arrays[@]}" scenes=1 out=data/street
thzjrc-generate propagation=room "${arrays[@]}" channels=5000 scenes=1 out=data/room
train 7500 data.positions=7500
train all trainer.max_epochs=12
train 500 data.positions=500 trainer.max_epochs=2
train 2_slots data.positions=7500 sounding.slots=2
train 4_slots data.positions=7500 sounding.slots=4
train room data.path=data/room trainer.max_epochs=2
train tuned data.positions=500 init=runs/room/deepbf_pilots.ckpt trainer.max_epochs=2

score all deepbf=runs/all curve_trials=0
score 7500 'deepbf=[runs/7500,runs/all,runs/500,runs/2_slots,runs/4_slots,runs/room,runs/tuned]' curve_trials=100
python "$(dirname "$0")/estimates.py" data/street runs/7500/deepbf_pilots.ckpt data/room
