# A (3, size, size) image with one scalogram for each channel: the first on top, high frequencies first.
_target_: creativenet.Scalogram
name: scalogram
channels: [Fz, Pz]
csd: true
wavelet: morlet
low_hz: 3.0
high_hz: 30.0
voices_per_octave: 40
size_px: 224
limit: null
colormap: null
