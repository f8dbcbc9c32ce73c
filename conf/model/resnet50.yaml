# @package _global_
# torchvision's ResNet50 on scalograms.
defaults:
  - override /datamodule: scalogram

model:
  _target_: creativenet.ResNet
  name: resnet50
  depth: 50
  pretrained: true
  weights: null
  finetune: all
