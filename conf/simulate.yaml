defaults:
  - _self_
  - preprocess: none  # each data set picks one; simulating does not use it
  - data: story

output_dir: null
