# @package _global_
# Improvisation against scales (Sasaki et al. 2019). `split.scheme=holdout` gives their 100 shuffle splits.
defaults:
  - override /preprocess: sasaki
  - override /split: shuffled
  - override /data: improv
  - override /model: fbcsp_logreg

model:
  features: {log: false}
split: {scheme: leave_one_out, repeats: 100, test_fraction: 0.25}
trainer: {budget: default}  # a protocol is not shortened on simulated data
