name: folder
root: null
manifest: null
subjects: null
classes: null
ordered: false
windows:
  start_s: 0.0
  length_s: 4.0
  step_s: 1.0
  equalise: false
read:
  montage: null
skip_bad_files: false
simulation: null
