# @package _global_
# An artist at work (Shemyakina et al. 2023). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: viart
  # For five classes, add sketching and oil_transfer.
  classes:
    painting: [painting]
    viewing: [viewing]
    background: [background]
  simulation:
    _target_: creativenet.Viart
    subjects: 1
    effect: 1.0
    seed: 0
    sfreq_hz: 500
    canvases: 2
    blocks: 3
    block_s: 20.0

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
