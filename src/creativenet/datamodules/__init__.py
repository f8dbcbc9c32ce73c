"""Windows to tensors: epochs, scalograms and STFT bands."""
