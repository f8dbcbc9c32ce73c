# @package _global_
# New endings for proverbs (Shemyakina et al. 2023). It has one window for each trial, so its random split
# shares no samples.
defaults:
  - _shemyakina
  - override /data: proverbs

data:
  windows: {start_s: 0.0, length_s: 1.5, step_s: null}
