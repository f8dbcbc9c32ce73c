# @package _global_
defaults:
  - _divergence

model:
  name: divergence_lda
  classifier:
    _target_: sklearn.discriminant_analysis.LinearDiscriminantAnalysis
    solver: lsqr
    shrinkage: auto
