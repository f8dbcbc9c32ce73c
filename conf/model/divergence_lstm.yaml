# @package _global_
# An LSTM on the divergence features of Chung et al. 2023.
defaults:
  - _divergence

model:
  name: divergence_lstm
  classifier:
    _target_: creativenet.FeatureLstm
    hidden_size: 32
    steps: 5
    epochs: 30
    learning_rate: 0.01
