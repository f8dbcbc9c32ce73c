defaults:
  - default
  - _self_

budget: gpu
scale: {max_epochs: 3, draws_per_epoch: 8, batch_size: 2, patience: 3, max_validation_windows: 8}
