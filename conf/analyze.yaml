# The analysis comes last, because it picks its own data and preprocess.
defaults:
  - _self_
  - preprocess: minimal
  - engine: local
  - data: folder
  - analysis: null

seed: 0
output_dir: null  # null: a new folder below outputs/
