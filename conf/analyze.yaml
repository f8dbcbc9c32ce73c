# The analysis comes last, because it picks its own data and preprocess.
defaults:
  - _self_
  - preprocess: minimal
  - engine: local
  - data: folder
  - analysis: null  # What `creativenet analyze` computes.

# Seeds the randomisations, the surrogates and ICA's starts.
seed: 0
# A new or empty folder for the results. `null` makes one below `outputs/`.
output_dir: null
