# @package _global_
# LDA on the log power of CSP components. More than two classes get their filters by joint diagonalisation.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: csp_lda
  features:
    _target_: creativenet.Csp
    bands: null
    n_filters: 8
    pick: strongest
    log: true
  standardise: false
  classifier:
    _target_: sklearn.discriminant_analysis.LinearDiscriminantAnalysis
    solver: svd
    shrinkage: null
