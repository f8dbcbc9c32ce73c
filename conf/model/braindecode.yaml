# @package _global_
# Any network of braindecode with one output for each window, from random weights or a pretrained checkpoint.
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.Braindecode
  name: braindecode
  architecture: ShallowFBCSPNet
  options: {}
  weights: null
  finetune: all
  # For a checkpoint of braindecode's in weights.
  backbone_lr_factor: 0.1
  rate_hz: null
  unit_uv: null
datamodule:
  max_rate_hz: 250
