_target_: creativenet.datamodules.epochs.Epochs
name: epochs
channels: null
csd: false
max_rate_hz: null
baseline_s: null
