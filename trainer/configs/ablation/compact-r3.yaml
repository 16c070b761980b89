# Row R3 at the compact preset's size.
extends: ablation/compact-r1
out: runs/ablation/compact-r3
model:
  coarse: {rope: periodic, tpb: true, lac: true}
