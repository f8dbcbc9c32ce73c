defaults:
  - preprocess: minimal
  - datamodule: epochs
  - trainer: default
  - callbacks: none
  - align: none
  - data: story
  - model: eegnet
  - _self_

# Seeds the weights and the samples.
seed: 0
# The folder for the weights. `null` makes a new one below `outputs/`.
output_dir: null
# The network learns to pick, among one person's windows, the one that followed within this time.
neighbours_within_s: 4.0
trainer:
  batch_size: 32  # each window is told from the others in its batch, so that must not be small
# What the quick budget sets on a simulated study, after scaling.
if_simulated_and_quick:
  trainer: {batch_size: 32}
