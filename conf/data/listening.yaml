# @package _global_
# Listening to one piece of music (Cong et al. 2013). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: cong

data:
  name: listening
  simulation:
    _target_: creativenet.Concert
    subjects: 6
    effect: 1.0
    seed: 0
    sfreq_hz: 256
    music_s: 200.0

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
