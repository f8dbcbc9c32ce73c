# For a first run. The effects planted in a simulated study are plain, so that takes this budget unasked.
defaults:
  - default
  - _self_

budget: quick
scale: {max_epochs: 0.4, draws_per_epoch: 0.375, batch_size: 0.375}  # of the model's own recipe
