# @package _global_
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: folder
