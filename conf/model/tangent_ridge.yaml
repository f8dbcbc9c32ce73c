# @package _global_
# Ridge on tangent-space covariances, with its penalty chosen in the training set. It is made for ratings.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: tangent_ridge
  features:
    _target_: creativenet.TangentSpace
    bands: null
  windows_for_mean: 256
  standardise: false
  classifier:  # for a rating, ridge regression with these penalties and folds
    _target_: sklearn.linear_model.RidgeClassifierCV
    alphas: [0.01, 0.1, 1.0, 10.0, 100.0, 1000.0, 10000.0, 100000.0]
    cv: 5
