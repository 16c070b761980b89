# Trains the medium preset's proposer from scratch, in front of the shipped compact model. It wants a GPU.
# Add init=medium to go on from the shipped proposer.
out: runs/medium
model:
  preset: medium
init: shipped
part: proposer
minutes: 30
data:
  folder: data/rendered-homes
  render_kind: detailed_home
  render_scenes: 400
  overlap: [0.008, 1]
augment: {look_alike: 0.1, unrelated: 0.06, tilted: 0.2, max_tilt: 12}
optimiser: {rate: 1.2e-3, weight_decay: 0.1, warmup_steps: 100, decay_from: 0.4}
best_by: pck3
