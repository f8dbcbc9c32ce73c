# @package _global_
# Imagined pitch (Chung et al. 2023), with their best model for seven pitches.
defaults:
  - override /preprocess: chung
  - override /split: chronological
  - override /data: pitch
  - override /model: divergence_svm

data:
  windows: {start_s: -0.2, length_s: 1.2, step_s: null}
split: {test_fraction: 0.2, gap_s: 0.0}
groupings: true
trainer: {budget: default}  # a protocol is not shortened on simulated data
