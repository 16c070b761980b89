# Row R2a at the compact preset's size.
extends: ablation/compact-r1
out: runs/ablation/compact-r2a
model:
  coarse: {rope: periodic}
