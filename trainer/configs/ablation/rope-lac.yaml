# Table 2: the factorial cell of supplement M, RoPE and LAC without TPB.
extends: paper
out: runs/ablation/rope-lac
model:
  coarse: {rope: periodic, tpb: false, lac: true}
