# @package _global_
# Chung et al. 2023: what the five divergence_* models share.
defaults:
  - override /datamodule: stft_bands

model:
  _target_: creativenet.Classical
  features:
    _target_: creativenet.Divergence
    pairs: false
    trough: any
    max_p: 0.01
  standardise: true
datamodule:
  stop_s: 0.8
  zscore_time: true
