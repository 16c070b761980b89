"""From components to groups in their final worlds: tracks, bundle adjustment, gravity, scale and GPS."""
