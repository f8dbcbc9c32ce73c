# @package _global_
# torchvision's ResNet18 on scalograms. With `datamodule=scalogram_planes` it is a narrow network from random
# weights, with training defaults of its own.
defaults:
  - override /datamodule: scalogram

model:
  _target_: creativenet.ResNet
  name: resnet18
  depth: 18
  pretrained: true
  weights: null
  finetune: all
