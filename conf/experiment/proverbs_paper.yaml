# @package _global_
# Shemyakina et al. 2023. One window per trial, so its random split shares no samples.
defaults:
  - _shemyakina
  - override /data: proverbs

data:
  windows: {start_s: 0.0, length_s: 1.5, step_s: null}
