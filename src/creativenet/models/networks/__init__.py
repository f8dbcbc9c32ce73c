"""Neural networks, all trained by one LightningModule."""
