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
# The planted effects are plain, so a simulated study gets a recipe that two old cores finish in minutes.
trainer:
  max_epochs: ${creativenet.if_simulated:4,10}
  draws_per_epoch: ${creativenet.if_simulated:96,256}
  batch_size: ${creativenet.if_simulated:12,32}
