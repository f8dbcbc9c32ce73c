"""What a model sees of a window: `epochs`, `scalogram`, `scalogram_planes` or `stft_bands`.

The name is also a function: `creativenet.datamodules(*overrides)` gives each fold's LightningDataModule. See
`help(creativenet.api.datamodules)`.
"""
