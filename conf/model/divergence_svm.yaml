# @package _global_
# An RBF SVM, one against one, on the divergence features of Chung et al. 2023.
defaults:
  - _divergence

model:
  name: divergence_svm
  classifier:
    _target_: sklearn.svm.SVC
    kernel: rbf
    C: 1.0
    gamma: scale
