# @package _global_
# Imagined pitches (Chung et al. 2023). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: pitch
  classes: {C4: [C4], D4: [D4], E4: [E4], F4: [F4], G4: [G4], A4: [A4], B4: [B4]}
  ordered: true
  windows:
    start_s: -0.2
    length_s: 1.2
    step_s: null
  simulation:
    _target_: creativenet.Pitch
    subjects: 6
    effect: 1.0
    seed: 0
    sfreq_hz: 500
    trials: 40

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
