#!/usr/bin/env bash
# Every table in docs/results.md: bash benchmarks/learned.sh, after `make demo`. It skips what is already done.
set -euo pipefail

train() { thzjrc-train experiment="$1" out="runs/$1" resume=true "${@:2}"; }
score() { [ -e "report/$1/report.html" ] || thzjrc-evaluate trials=500 'methods=[mmo]' logger=csv out="report/$1" "${@:2}"; }

for name in deepbf_partial deepbf_full deepbf_wideband deepbf_direct deepbf_direct_wideband deepbf_robust \
    deepbf_paper_desk deepmusic deepmusic_paper; do
    train "$name"
done
train finetune init=runs/deepbf_direct/deepbf_direct.ckpt

demo=outputs/demo/deepbf.ckpt
score pco deepbf=$demo deepmusic=runs/deepmusic
score pco_coherent deepbf=$demo deepmusic=runs/deepmusic coherent=true
score partial deepbf=runs/deepbf_partial
score full deepbf=runs/deepbf_full
score direct deepbf=runs/deepbf_direct 'methods=[mmo,direct]'
score demo_on_partial deepbf=$demo system.structure=partial transfer=true
score demo_on_full deepbf=$demo system.structure=full transfer=true
score eta_0.1 deepbf=$demo eta=0.1
score eta_0.9 deepbf=$demo eta=0.9
score one_target deepbf=$demo scene.count=1
score six_targets deepbf=$demo scene.count=6
score six_targets_direct 'methods=[mmo,direct]' scene.count=6 min_gain_db=18 trials=100
score two_angles deepbf=$demo 'scene.azimuth=[-150,150]' 'scene.elevation=[50,90]'
score 16x16 deepbf=$demo 'system.tx=[16,16]'
score 48x48 deepbf=$demo 'system.tx=[48,48]'
score wideband deepbf=runs/deepbf_wideband
score direct_wideband deepbf=runs/deepbf_direct_wideband
score noisy deepbf=runs/deepbf_robust 'methods=[mmo,path_fit]' channel_error_db=10 min_gain_db=18.4  # the network's gain
score finetune 'deepbf=[runs/finetune,runs/deepbf_direct]' propagation=clustered

seen=data/$(python -c "import json; print(json.load(open('runs/deepbf_paper_desk/run.json'))['settings']['dataset_hash'])")
score cnn deepbf=runs/deepbf_paper_desk seen="$seen" weight_bits=8 'methods=[mmo,random]'

finders='deepmusic=[runs/deepmusic,runs/deepmusic_paper]'
score echoes_10 "$finders" weight_bits=8
score echoes_0 "$finders" weight_bits=8 echo_snr_db=0
score echoes_-10 "$finders" weight_bits=8 echo_snr_db=-10
score coherent "$finders" weight_bits=8 coherent=true

score directions "$finders" controls=false trials=20 'figures=[directions]'
score imperfect "deepbf=[$demo,runs/deepbf_robust]" trials=50 'methods=[]' 'figures=[imperfect]'
