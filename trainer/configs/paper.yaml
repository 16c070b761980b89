# Supplement A, with the released code's values where the paper is silent. This is also row R3.
out: runs/paper
model:
  preset: paper
data:
  folder: data/matterport3d
  overlap: [0.0001, 0.9999]
  scene_balance: 0.75
  workers: 4
augment: {swap: false, flip: 0.5, yaw: 1, photometric: 0, operator: 0, accidents: 0, unrelated: 0, same_place: 0}
optimiser:
  kind: adamw
  rate: 1.0e-4
  fine_encoder_rate: 5.0e-6
  reference_batch: 8
  weight_decay: 0.01
  clip: 0.01
  warmup_steps: 0
  decay: tenth
  decay_from: 0.9
steps: 125000
batch: 8
micro_batch: 1  # as on each of the authors' eight GPUs
seed: 42
validate_every: 2048
validation_pairs: 4625
best_by: pck0.35
save_every: 512
