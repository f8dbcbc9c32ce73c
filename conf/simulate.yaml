defaults:
  - _self_
  - preprocess: none  # each data set picks one; simulating does not use it
  - data: story

# A new or empty folder for the recordings.
output_dir: null
