# @package _global_
# Inventing stories (Shemyakina et al. 2023). Its split leaks; `split=chronological` does not, and is their
# "neurointerface" mode.
defaults:
  - _shemyakina
  - override /data: story

data:
  windows: {length_s: 4.0, step_s: 0.1}
split: {allow_leakage: true}
