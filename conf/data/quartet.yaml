# @package _global_
# Musicians recorded together (Babiloni et al. 2011). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: quartet
  classes:
    rest: [rest]
    playing: [playing]
  simulation:
    _target_: creativenet.Quartet
    subjects: 4
    effect: 1.0
    seed: 0
    sfreq_hz: 512
    block_s: 90.0
    drift_ppm: 100.0

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
