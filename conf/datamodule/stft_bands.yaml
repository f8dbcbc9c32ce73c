# Band power in dB, as (bands, frames, channels). It is scaled by each band and channel's mean and standard
# deviation.
_target_: creativenet.StftBands
name: stft_bands
channels: null
csd: false
bands: {delta: [1, 4], theta: [4, 8], alpha: [8, 13], beta: [13, 30], gamma: [30, 50]}
frame_s: 0.1
hop_s: 0.01
n_fft: auto
stop_s: null
baseline: true
zscore_time: false
