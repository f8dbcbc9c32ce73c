# @package _global_
# Meditation against thinking (Delorme and Braboszcz). Downloaded when data.root is unset.
defaults:
  - _base@data
  - override /preprocess: biosemi

data:
  name: ds003969
  classes:
    meditation: [med1breath, med2]
    thinking: [think1, think2]
  dataset:
    _target_: creativenet.Meditation
    id: ds003969
    version: null
    tasks: null
    sessions: null
    label_by_task: true
    authors: Delorme and Braboszcz (CC0)
