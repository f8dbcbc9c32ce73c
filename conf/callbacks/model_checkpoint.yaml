# Lightning's `ModelCheckpoint`, which writes to `checkpoints/` in the fold's folder. `trainer.restore_best`
# alone decides which weights are tested.
model_checkpoint:
  _target_: lightning.pytorch.callbacks.ModelCheckpoint
  monitor: validation_loss
  mode: min
