# What `make train` runs: renders scenes, then trains the compact preset from scratch.
out: runs/compact
minutes: 60
data:
  render_scenes: 400
