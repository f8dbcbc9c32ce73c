# @package _global_
# Logistic regression on xDAWN covariances in the tangent space, for evoked responses.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: xdawn_logreg
  features:
    _target_: creativenet.XdawnTangent
    n_filters: 2
  standardise: false
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
datamodule:
  max_rate_hz: 128
