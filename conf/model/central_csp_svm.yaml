# @package _global_
# `csp_svm` on the current source density of 15 central channels: the baseline of Shemyakina et al. 2023 for
# the proverbs.
defaults:
  - csp_svm

model:
  name: central_csp_svm
  features:
    n_filters: 15
datamodule:
  channels: [F3, Fz, F4, FC3, FCz, FC4, C3, Cz, C4, CP3, CPz, CP4, P3, Pz, P4]
  csd: true
