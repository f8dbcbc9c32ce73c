# @package _global_
# MOABB's 2017 protocol for imagined left against right hand.
defaults:
  - override /preprocess: minimal
  - override /split: leave_one_recording_out
  - override /data: eegmmidb
  - override /model: csp_lda

preprocess:
  broken: {faults: []}  # MOABB takes every channel as it is
  bandpass: {method: iir, low_hz: 7, high_hz: 35}
data:
  windows: {start_s: 1.0, length_s: 2.0, step_s: null}
