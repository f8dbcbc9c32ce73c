# @package _global_
# Your own recordings, in `data.root` or listed in `data.manifest`.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: folder
