# Lightning's `EarlyStopping`. `trainer.patience` applies too, unless it is `null`.
early_stopping:
  _target_: lightning.pytorch.callbacks.EarlyStopping
  monitor: validation_loss
  mode: min
  patience: 3
