# @package _global_
# Several players recorded at once (Babiloni et al. 2011).
defaults:
  - override /data: quartet
  - override /preprocess: babiloni

analysis:
  _target_: creativenet.Ensemble
  together: true  # false: people were recorded one at a time
  caps: null  # one file with several caps: each player's channel prefix
  triggers: null  # null: every marker that all players have
  max_jitter_ms: 20.0
  save_aligned: true
  conditions:
    rest: rest
    task: playing
    eyes_closed: eyes_closed
    epoch_s: 2.0
  alpha:
    search_hz: [6.0, 13.0]
    min_peak_db: 3.0
    fallback_hz: 10.0
    relative: false
  spectrum_channels: [Fz, Cz, Pz]
  emg:
    threshold: 3.0
    shortest_s: 0.15
  bands:  # for coupling between players
    theta: [4.0, 7.0]
    alpha: [8.0, 12.0]
    beta: [13.0, 30.0]
  scores: null  # null: scores.csv in data.root, if it is there
  sources: true
  inverse:
    snr: 3.0
    forward: null
    subjects_dir: null
