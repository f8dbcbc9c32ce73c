# @package _global_
# An RBF SVM on the log power of CSP components. Its probabilities are a softmax of its decision values: they
# rank windows, but are not calibrated.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Classical
  name: csp_svm
  features:
    _target_: creativenet.Csp
    bands: null
    n_filters: 8
    pick: strongest
    log: true
  standardise: true
  classifier:
    _target_: sklearn.svm.SVC
    kernel: rbf
    C: 1.0
    gamma: scale
