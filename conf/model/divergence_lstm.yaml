# @package _global_
defaults:
  - _divergence

model:
  name: divergence_lstm
  classifier:
    _target_: creativenet.models.classical.estimators.FeatureLstm
    hidden_size: 32
    steps: 5
    epochs: 30
    learning_rate: 0.01
