# @package _global_
defaults:
  - override /datamodule: scalogram

model:
  _target_: creativenet.models.networks.resnet.ResNet
  name: resnet18
  depth: 18
  pretrained: true
  weights: null
  finetune: all
