# Table 2: R1, the chart-naive scaffold.
extends: paper
out: runs/ablation/r1
model:
  coarse: {rope: none, tpb: false, lac: false}
