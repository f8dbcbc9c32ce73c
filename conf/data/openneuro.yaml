# @package _global_
# Any EEG data set on OpenNeuro, by data.dataset.id. Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: openneuro
  dataset:
    _target_: creativenet.OpenNeuro
    id: null
    version: null
    tasks: null
    sessions: null
    label_by_task: false
