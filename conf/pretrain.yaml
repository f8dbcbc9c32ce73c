defaults:
  - preprocess: minimal
  - datamodule: epochs
  - trainer: default
  - callbacks: none
  - align: none
  - data: story
  - model: eegnet
  - _self_

seed: 0
output_dir: null  # null: a new folder below outputs/
neighbours_within_s: 4.0
trainer:
  batch_size: 32  # each window is told from the others in its batch, so that must not be small
