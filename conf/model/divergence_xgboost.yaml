# @package _global_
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
