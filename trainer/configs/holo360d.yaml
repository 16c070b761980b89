# Supplement P: the Matterport3D model, fine-tuned outdoors with a random gain on every RoPE angle.
extends: paper
out: runs/holo360d
init: runs/paper/best.safetensors
model:
  coarse: {random_rope_gain: true}
data:
  folder: data/holo360d
optimiser:
  rate: 1.0e-5
  fine_encoder_rate: 5.0e-7
steps: 25000
