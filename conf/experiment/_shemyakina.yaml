# @package _global_
# What the three protocols of Shemyakina et al. 2023 share. The trainer has MATLAB's defaults.
defaults:
  - override /preprocess: shemyakina
  - override /split: shuffled
  - override /model: resnet50

data:
  windows: {equalise: true}
datamodule: {colormap: jet}
split: {scheme: holdout, test_fraction: 0.2}
trainer:
  budget: default  # a protocol is not shortened on simulated data
  balance_all_windows: false
  max_epochs: 30
  draws_per_epoch: null
  batch_size: 32
  optimizer: sgd
  learning_rate: 0.01
  momentum: 0.9
  weight_decay: 0.0001
  schedule: constant
  patience: null
  restore_best: false
