# @package _global_
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.models.networks.eegnet.EegNet
  name: eegnet
  temporal_filters: 8
  spatial_filters: 2
  kernel_s: 0.5
  dropout: 0.25
  weights: null
  finetune: all
datamodule:
  max_rate_hz: 128
trainer:
  max_epochs: 20
  draws_per_epoch: 1024
  patience: 6
  max_validation_windows: 512
  learning_rate: 0.005
