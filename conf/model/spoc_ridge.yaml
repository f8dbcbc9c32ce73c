# @package _global_
# Ridge on the log power of spatial filters in theta, alpha and beta. The filters are SPoC's for a rating, and
# CSP's for classes.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: spoc_ridge
  features:
    _target_: creativenet.Csp
    bands: {theta: [4, 8], alpha: [8, 13], beta: [13, 30]}
    n_filters: 2
    pick: strongest
    log: true
  standardise: true
  classifier:  # for a rating, ridge regression with these penalties and folds
    _target_: sklearn.linear_model.RidgeClassifierCV
    alphas: [0.01, 0.1, 1.0, 10.0, 100.0, 1000.0, 10000.0, 100000.0]
    cv: 5
