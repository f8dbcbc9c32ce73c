# The model's training defaults, scaled down for a first run. A simulated study, whose planted effects are plain, takes
# it unless you choose a `trainer` or an `experiment`.
defaults:
  - default
  - _self_

budget: quick
scale: {max_epochs: 0.4, draws_per_epoch: 0.375, batch_size: 0.375}
