# Table 2: R1 with EDM's absolute encoding.
extends: paper
out: runs/ablation/absolute
model:
  coarse: {rope: none, tpb: false, lac: false, absolute_encoding: true}
