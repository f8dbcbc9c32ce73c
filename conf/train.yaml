# Groups that another group picks (preprocess by data, datamodule by model) come before it.
defaults:
  - _self_
  - preprocess: minimal
  - datamodule: epochs
  - trainer: default
  - callbacks: none
  - split: chronological
  - align: none
  - search: none
  - logger: csv
  - engine: local
  - data: story
  - model: resnet18
  - experiment: null

seed: 0
output_dir: null  # null: a new folder below outputs/
baseline: tangent_logreg  # fitted beside every network; null: none
groupings: false  # also decode groups of adjacent classes
