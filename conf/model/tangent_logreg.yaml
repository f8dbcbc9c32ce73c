# @package _global_
# Logistic regression on covariances (OAS) in the tangent space at their Riemannian mean. It takes seconds,
# and is the baseline beside every network.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: tangent_logreg
  features:
    _target_: creativenet.TangentSpace
    bands: null
  windows_for_mean: 256
  standardise: false
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
