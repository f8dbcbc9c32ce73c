# @package _global_
# Gaussian naive Bayes on the divergence features of Chung et al. 2023.
defaults:
  - _divergence

model:
  name: divergence_nb
  classifier:
    _target_: sklearn.naive_bayes.GaussianNB
