# @package _global_
# Ridge on each channel's log power in six bands, with its penalty chosen in the training set. It is made for
# ratings.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: bandpower_ridge
  features:
    _target_: creativenet.BandPower
    bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], low_beta: [13, 20], high_beta: [20, 30], gamma: [30, 40]}
  standardise: true
  classifier:  # for a rating, ridge regression with these penalties and folds
    _target_: sklearn.linear_model.RidgeClassifierCV
    alphas: [0.01, 0.1, 1.0, 10.0, 100.0, 1000.0, 10000.0, 100000.0]
    cv: 5
