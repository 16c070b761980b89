# Table 2: R1 with geometric longitude frequencies.
extends: paper
out: runs/ablation/standard-rope
model:
  coarse: {rope: standard, tpb: false, lac: false}
