#!/bin/sh
# Trains the shipped weights from scratch, on two cores, into runs/shipped/compact.safetensors,
# and fits their confidence into runs/shipped/*.json.
# The shipped aligner also saw starts from one far depth in runs 5 and 6, which the trainer no longer makes.
# The shipped confidence models were fitted before run 9.
# Run it again to resume. Arguments are overrides for every run, such as compile=false.
set -eu

data=data/shipped
runs=runs/shipped
common="data.render_scenes=0 compile=true threads=1 validation_pairs=24 $*"

render() {
    folder=$data/$1
    shift
    sccm data render "$folder" "$@"
}

whole() {
    torchrun --nproc-per-node 2 -m sccm.cli train batch=4 validate_every=1000 "$@" $common
}

# The matcher and the aligner train apart, a core each: parts NAME INIT FOLDER MATCHER_SETTINGS ALIGNER_SETTINGS
parts() {
    both="init=$runs/$2.safetensors data.folder=$data/$3"
    sccm train part=matcher out=$runs/$1/matcher $both batch=4 augment.guided=0.65 augment.zoomed=0.45 $4 $common &
    matcher=$!
    trap 'kill $matcher 2>/dev/null' EXIT
    sccm train part=aligner out=$runs/$1/aligner $both augment.extra_windows=3 batch=2 $5 $common
    wait $matcher
    trap - EXIT
}

# The next start: a half of the new matcher and three quarters of the new aligner. The rest is the old start's.
blend() {
    old=$runs/$2.safetensors new=$runs/$1/aligner/last.safetensors
    sccm average $runs/$1/matcher/last.safetensors $old -o $runs/$3.safetensors \
        --aligner $new --aligner $new --aligner $new --aligner $old
}

render first --split val --scenes 40
render first --scenes 454
render first --seed 1 --scenes 638
whole out=$runs/1 data.folder=$data/first minutes=100

render second --wide --seed 2 --split val --scenes 30
render second --wide --seed 2 --scenes 300
render second --scenes 200
whole out=$runs/2 init=$runs/1/best.safetensors data.folder=$data/second minutes=85 seed=1 optimiser.rate=1.2e-3 \
    augment.guided=0.6 augment.planar=0.3 augment.misplaced=0
sccm average $runs/2/best.safetensors --aligner $runs/1/best.safetensors -o $runs/start3.safetensors

render third --wide --seed 2 --split val --scenes 30
render third --wide --seed 3 --scenes 250
render third --seed 4 --scenes 150
parts 3 start3 third "minutes=98 seed=3 optimiser.rate=1e-3" \
    "minutes=115 seed=2 optimiser.rate=1.5e-3 augment.guided=0.7 augment.zoomed=0.45 augment.planar=0.45"
sccm average $runs/3/matcher/best.safetensors -o $runs/start4.safetensors \
    --aligner $runs/1/best.safetensors --aligner $runs/3/aligner/best.safetensors

guided="augment.guided=0.75 augment.zoomed=0.4 augment.planar=0.3"
render third --wide --seed 5 --scenes 120
render third --seed 6 --scenes 80
parts 4 start4 third "minutes=124 seed=5 optimiser.rate=9e-4 augment.striped=0.35" \
    "minutes=116 seed=6 optimiser.rate=1e-3 $guided augment.striped=0.6"
blend 4 start4 start5

striped="$guided augment.striped=0.5"
parts 5 start5 third "minutes=107 seed=7 optimiser.rate=5e-4 augment.striped=0.35" \
    "minutes=107 seed=8 optimiser.rate=7e-4 $striped"
blend 5 start5 start6

render fourth --wide --seed 2 --split val --scenes 12
render fourth --wide --seed 7 --scenes 260
render fourth --seed 8 --scenes 100
parts 6 start6 fourth "minutes=90 seed=9 optimiser.rate=4e-4 augment.striped=0.35" \
    "minutes=90 seed=10 optimiser.rate=5e-4 $striped"
blend 6 start6 matcher

render homes --kind home --rows 384 --split val --scenes 16
render homes --kind home --rows 384 --scenes 420
render homes --seed 7 --rows 384 --scenes 30
sccm train -c layout model.layout.stairs=false out=$runs/7 init=$runs/matcher.safetensors data.folder=$data/homes minutes=80 \
    data.render_scenes=0 threads=1 validate_every=600 "$@"
render homes --wide --seed 21 --rows 384 --scenes 60
sccm train -c layout model.layout.stairs=false out=$runs/8 init=$runs/7/best.safetensors data.folder=$data/homes minutes=96 seed=1 \
    data.render_scenes=0 threads=1 validate_every=1500 optimiser.rate=1.1e-3 optimiser.decay_from=0.15 compile=true "$@"
render detailed --kind detailed_home --rows 384 --seed 31 --split val --scenes 8
render detailed --kind detailed_home --rows 384 --seed 31 --scenes 130
render detailed --wide --seed 32 --rows 384 --scenes 24
sccm train -c layout out=$runs/9 init=$runs/8/best.safetensors data.folder=$data/detailed minutes=42 seed=2 \
    data.render_scenes=0 threads=1 optimiser.rate=6e-4 optimiser.decay_from=0.2 compile=true "$@"
cp $runs/9/best.safetensors $runs/compact.safetensors

render buildings --kind buildings --views 8 --seed 11 --split val --scenes 80
render ordinary --wide --seed 13 --split val --scenes 20
render ordinary --seed 16 --split val --scenes 30 --views 5
render close --kind close --seed 17 --split val --scenes 20 --views 4
render drives --kind drive --seed 12 --split val --scenes 20 --views 4
sccm calibrate $data/buildings/val $data/ordinary/val $data/close/val $data/drives/val \
    --pairs 420 --pairs 260 --pairs 80 --pairs 60 --into $runs/compact.safetensors

render large --kind home --rows 1024 --seed 1 --scenes 50
render alike --kind buildings --views 6 --seed 11 --split val --scenes 24
model="--into $runs/compact.safetensors"
sccm calibrate $data/homes/train --part upright --pairs 300 $model
sccm calibrate $data/large/train --part steps $model
sccm calibrate $data/large/train $data/alike/val --part poses --pairs 150 --pairs 170 $model
