# @package _global_
# Where two classes differ in band power (Sasaki et al. 2019). Add preprocess=sasaki for the paper's cleaning.
defaults:
  - override /data: improv_cohort
  - override /preprocess: wideband

analysis:
  _target_: creativenet.Sources
  contrast: null  # [A, B] maps A against B; null: the two classes, in their order
  bands:
    theta: [6.5, 8.0]
    alpha1: [8.5, 10.0]
    alpha2: [10.5, 12.0]
    beta1: [12.5, 18.0]
    beta2: [18.5, 21.0]
    beta3: [21.5, 30.0]
    gamma: [30.5, 50.0]
    alpha: [8.5, 12.0]
    beta: [12.5, 30.0]
  randomisations: 5000
  significance: 0.05
  peak_distance_mm: 30.0
  peaks_per_band: 12
  min_peak_fraction: 0.0  # of the band's largest difference in power
  inverse:
    snr: 3.0
    forward: null
    subjects_dir: null
