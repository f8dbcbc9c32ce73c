# @package _global_
# Logistic regression on each window's canonical correlation with sinusoids. It finds narrow peaks such as
# SSVEPs, wherever they lie on the head.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: peaks_logreg
  features:
    _target_: creativenet.SpectralPeaks
    low_hz: 1.0
    high_hz: 40.0
    step_hz: 0.5
  standardise: false
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
