# @package _global_
# Imagined left against right hand (Schalk et al. 2004). Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: eegmmidb
  classes:
    left: [T1]
    right: [T2]
  windows:
    start_s: 0.5
    length_s: 3.0
    step_s: null
  dataset:
    _target_: creativenet.Eegmmidb
    url: https://physionet.org/files/eegmmidb/1.0.0/
    runs: [4, 8, 12]
