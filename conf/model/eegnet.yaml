# @package _global_
# braindecode's EEGNet, as published for evoked responses and adapted for rhythms.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.EegNet
  name: eegnet
  temporal_filters: 16
  spatial_filters: 2
  kernel_s: 0.5
  dropout: 0.25
  signal: auto
  crop_s: 2.0
  init: filter_bank
  weights: null
  finetune: all
datamodule:
  max_rate_hz: 128
trainer:
  max_epochs: 10
  draws_per_epoch: 480
  grow_beyond_windows: 2000
  batch_size: 16
  learning_rate: 0.01
  weight_decay: 0.05
  label_smoothing: 0.1
  validate: auto
  patience: null
  restore_best: false
  max_validation_windows: 512
  cache_inputs_mb: 512
