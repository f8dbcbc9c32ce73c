# @package _global_
# XGBoost on the divergence features of Chung et al. 2023. It needs the `xgboost` extra.
defaults:
  - _divergence

model:
  name: divergence_xgboost
  classifier:
    _target_: xgboost.XGBClassifier
    n_estimators: 100
    max_depth: 3
    learning_rate: 0.1
    max_bin: 32
    n_jobs: 1
