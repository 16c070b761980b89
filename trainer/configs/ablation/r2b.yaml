# Table 2: R2b, full SPA.
extends: paper
out: runs/ablation/r2b
model:
  coarse: {rope: periodic, tpb: true, lac: false}
