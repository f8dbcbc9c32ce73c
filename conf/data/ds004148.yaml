# @package _global_
# Imagined singing against mental arithmetic (Wang et al.). Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: ds004148
  # Some signal files of subjects 28 and 60 were published cut short.
  skip_bad_files: true
  dataset:
    _target_: creativenet.OpenNeuro
    id: ds004148
    version: null
    # Each task is a class. The others are memory, eyesopen and eyesclosed.
    tasks: [music, mathematic]
    sessions: null
    label_by_task: true
    authors: Wang, Duan, Ding, Dong and Lei (CC0)
