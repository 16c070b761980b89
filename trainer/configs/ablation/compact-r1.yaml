# Row R1 at the compact preset's size, on a budget that two cores meet.
extends: compact
out: runs/ablation/compact-r1
minutes: null
steps: 1200
augment: {guided: 0}
model:
  coarse: {rope: none, tpb: false, lac: false}
