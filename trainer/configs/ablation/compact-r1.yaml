# Row R1 at the compact preset's size, on a budget that one core meets.
extends: compact
out: runs/ablation/compact-r1
minutes: null
steps: 1100
batch: 2
validate_every: 1100
validation_pairs: 12
data: {render_scenes: 200}
augment: {guided: 0}
model:
  coarse: {rope: none, tpb: false, lac: false}
