# Lightning's `TensorBoardLogger`, one for each fold. View it with `tensorboard --logdir RUN`.
_target_: lightning.pytorch.loggers.TensorBoardLogger
name: tensorboard
