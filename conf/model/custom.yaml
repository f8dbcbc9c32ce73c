# @package _global_
# Your own `torch.nn.Module`, on any datamodule.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.OwnNetwork
  name: custom
  network: null
  options: {}
  weights: null
  finetune: all
