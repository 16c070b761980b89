# The shipped model, on your own scenes: sccm train -c finetune data.folder=my/scenes
# Scenes without depth train the aligner alone.
out: runs/finetune
init: shipped
minutes: 30
validate_every: 200
optimiser:
  rate: 4.0e-4
  decay_from: 0
