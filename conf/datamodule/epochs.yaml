# The signal, as (channels, samples). For networks, each window's mean is subtracted, each channel is divided
# by its median standard deviation, and values are clipped at 20.
_target_: creativenet.Epochs
name: epochs
channels: null
csd: false
max_rate_hz: null
baseline_s: null
