# Table 2: R3, SCCM.
extends: paper
out: runs/ablation/r3
model:
  coarse: {rope: periodic, tpb: true, lac: true}
