# @package _global_
# Logistic regression on filter-bank CSP, in the seven bands of Sasaki et al. 2019.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: fbcsp_logreg
  features:
    _target_: creativenet.Csp
    bands:
      theta: [6.5, 8]
      alpha1: [8.5, 10]
      alpha2: [10.5, 12]
      beta1: [12.5, 18]
      beta2: [18.5, 21]
      beta3: [21.5, 30]
      gamma: [30.5, 50]
    n_filters: 4
    pick: ends
    log: true
  standardise: true
  classifier:
    _target_: sklearn.linear_model.LogisticRegression
    C: 1.0
    max_iter: 1000
