# @package _global_
# Listening to film music, with ratings (Daly et al.). Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: minimal

data:
  name: ds002721
  classes:
    fixation: [fixation]
    music: [music]
  windows:
    length_s: 2.0
  dataset:
    _target_: creativenet.FilmMusic
    id: ds002721
    version: null
    # run1 and run6 are rest.
    tasks: [run2, run3, run4, run5]
    sessions: null
    authors: Daly, Nicolaou, Williams, Hwang, Kirke, Miranda and Nasuto (CC BY 4.0)
