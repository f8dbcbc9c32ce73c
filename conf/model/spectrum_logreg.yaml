# @package _global_
# Logistic regression on each whitened channel's log spectrum, less its mean.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: spectrum_logreg
  features:
    _target_: creativenet.SpectralShape
    low_hz: 1.0
    high_hz: 40.0
    step_hz: 1.0
  standardise: false
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
