# @package _global_
defaults:
  - _divergence

model:
  name: divergence_svm
  classifier:
    _target_: sklearn.svm.SVC
    kernel: rbf
    C: 1.0
    gamma: scale
