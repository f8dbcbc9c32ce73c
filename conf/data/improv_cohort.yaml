# @package _global_
# data=improv with more people and fewer blocks, as a test across people needs.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: improv_cohort
  classes:
    improv: [improv]
    scale: [scale]
  windows:
    start_s: 4.0
    length_s: 24.0
    step_s: null
  simulation:
    _target_: creativenet.Improv
    subjects: 14
    effect: 1.0
    seed: 0
    sfreq_hz: 250
    blocks: 4
    block_s: 32.0
    rest_s: 1.0

# Networks train on trainer/quick.yaml, unless data.root is set or you choose a trainer.
budget_if_simulated: quick
