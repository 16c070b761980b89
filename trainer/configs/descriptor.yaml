# The descriptors for wide baselines, on homes rendered large. All else keeps the shipped weights.
out: runs/descriptor
init: shipped
part: descriptor
minutes: 6
batch: 2
validate_every: 300
data:
  folder: data/large-homes
  render_scenes: 100
  render_kind: home
  render_rows: 1024
