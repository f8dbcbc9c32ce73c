defaults:
  - _self_
  - preprocess: minimal
  - datamodule: epochs
  - trainer: default
  - callbacks: none
  - align: none
  - data: story
  - model: eegnet

seed: 0
output_dir: null  # null: a new folder below outputs/
neighbours_within_s: 4.0
