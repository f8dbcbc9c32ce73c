# @package _global_
# A small network of learnt spatial filters and log band power: the first to try on unseen people. It sees no
# phase, so it is not for evoked responses.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.LogPowerNet
  name: logpower_net
  spatial_filters: 24
  filter_span_hz: 6.5
  low_hz: 1.0
  high_hz: 40.0
  step_hz: 2.0
  peak_step_hz: 0.5
  dropout: 0.6
  relative: true
  channel_gain_sd: 0.05
  tilt_sd: 0.1
  weights: null
  finetune: all
datamodule:
  max_rate_hz: 128
trainer:
  max_epochs: 10
  draws_per_epoch: 1280
  grow_beyond_windows: 2000
  batch_size: 64
  learning_rate: 0.01
  weight_decay: 0.05
  label_smoothing: 0.1
  validate: auto
  patience: null
  restore_best: false
  max_validation_windows: 512
  cache_inputs_mb: 512
