# Table 2: R2a, yaw-periodic RoPE.
extends: paper
out: runs/ablation/r2a
model:
  coarse: {rope: periodic, tpb: false, lac: false}
