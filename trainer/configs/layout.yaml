# The layout of single panoramas, on rendered homes. The matcher keeps the shipped weights.
out: runs/layout
init: shipped
part: layout
model:
  layout: {stairs: true}
minutes: 90
batch: 6
validate_every: 1000
validation_pairs: 96
data:
  folder: data/homes
  render_scenes: 600
  render_kind: detailed_home
  render_rows: 384
optimiser:
  rate: 1.5e-3
  weight_decay: 0.05
