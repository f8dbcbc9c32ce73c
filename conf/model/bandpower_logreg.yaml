# @package _global_
# Logistic regression on each channel's log power in six bands.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: bandpower_logreg
  features:
    _target_: creativenet.BandPower
    bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], low_beta: [13, 20], high_beta: [20, 30], gamma: [30, 40]}
  standardise: true
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
