# @package _global_
# Logistic regression on tangent-space covariances in six bands.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: fbtangent_logreg
  features:
    _target_: creativenet.TangentSpace
    bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], low_beta: [13, 20], high_beta: [20, 30], gamma: [30, 40]}
  windows_for_mean: 256
  standardise: false
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
