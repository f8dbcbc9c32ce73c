# @package _global_
# New endings for proverbs (Shemyakina et al. 2023). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: proverbs
  classes:
    create: [create]
    recall: [recall]
    synonym: [synonym]
  windows:
    length_s: 1.5
    step_s: null
  simulation:
    _target_: creativenet.Proverbs
    subjects: 3
    effect: 1.0
    seed: 0
    sfreq_hz: 500
    trials: 50

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
