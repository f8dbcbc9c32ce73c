# @package _global_
defaults:
  - _divergence

model:
  name: divergence_nb
  classifier:
    _target_: sklearn.naive_bayes.GaussianNB
