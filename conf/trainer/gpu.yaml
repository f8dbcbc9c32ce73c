# The model's training defaults, scaled up for a GPU.
defaults:
  - default
  - _self_

budget: gpu
# Multiplies these keys of the model's training defaults, unless you set them yourself.
scale: {max_epochs: 3, draws_per_epoch: 8, batch_size: 2, patience: 3, max_validation_windows: 8}
