# @package _global_
# Rest against mental arithmetic (Zyma et al. 2019). Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: eegmat
  classes:
    rest: [rest]
    arithmetic: [arithmetic]
  dataset:
    _target_: creativenet.Eegmat
    url: https://physionet.org/files/eegmat/1.0.0/
