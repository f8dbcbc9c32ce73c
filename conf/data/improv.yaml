# @package _global_
# Improvising against playing scales (Sasaki et al. 2019). Simulated unless data.root is set.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: improv
  classes:
    improv: [improv]
    scale: [scale]
  windows:
    start_s: 4.0
    length_s: 24.0
    step_s: null
  simulation:
    _target_: creativenet.Improv
    subjects: 3
    effect: 1.0
    seed: 0
    sfreq_hz: 250
    blocks: 21
    block_s: 32.0
    rest_s: 1.0

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
