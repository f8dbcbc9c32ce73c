# Groups that another group picks (preprocess by data, datamodule by model) come before it.
defaults:
  - _self_
  - preprocess: minimal
  - engine: local
  - data: story
  - experiment: null

seed: 0
output_dir: null  # null: a new folder below outputs/
