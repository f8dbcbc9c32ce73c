# @package _global_
defaults:
  - override /datamodule: epochs

model:
  _target_: creativenet.models.networks.external.Braindecode
  name: braindecode
  architecture: ShallowFBCSPNet
  options: {}
  weights: null
  finetune: all
datamodule:
  max_rate_hz: 250
