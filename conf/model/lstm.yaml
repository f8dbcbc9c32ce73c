# @package _global_
# An LSTM over frames of band power, or over the signal, read out by its mean state.
defaults:
  - override /datamodule: stft_bands

model:
  _target_: creativenet.Lstm
  name: lstm
  hidden_size: 64
  n_layers: 1
  dropout: 0.3
  weights: null
  finetune: all
datamodule:
  frame_s: 0.4
  hop_s: 0.1
  n_fft: null
trainer:
  max_epochs: 20
  draws_per_epoch: 1024
  patience: 6
  max_validation_windows: 512
  learning_rate: 0.003
