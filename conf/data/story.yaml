# @package _global_
# Inventing stories (Shemyakina et al. 2023). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: story
  classes:
    free_creation: [free_creation]
    effortful_creation: [effortful_creation]
    description: [description]
    background: [background]
  simulation:
    _target_: creativenet.Story
    subjects: 3
    effect: 1.0
    seed: 0
    sfreq_hz: 500
    blocks: 5
    block_s: 18.0

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
