# @package _global_
# Any data set of MOABB, by data.dataset.id. Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: moabb
  windows:
    # Each event lasts for the data set's own interval.
    length_s: null
    step_s: null
  dataset:
    _target_: creativenet.Moabb
    id: null
    options: {}
