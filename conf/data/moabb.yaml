# @package _global_
# Any data set of MOABB, by data.dataset.id. Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: moabb
  windows:
    length_s: 2.0
    step_s: null
  dataset:
    _target_: creativenet.Moabb
    id: null
    options: {}
