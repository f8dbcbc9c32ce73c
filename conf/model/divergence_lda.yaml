# @package _global_
# LDA with Ledoit-Wolf shrinkage, on the divergence features of Chung et al. 2023.
defaults:
  - _divergence

model:
  name: divergence_lda
  classifier:
    _target_: sklearn.discriminant_analysis.LinearDiscriminantAnalysis
    solver: lsqr
    shrinkage: auto
