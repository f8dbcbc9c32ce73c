_target_: creativenet.experiment.loggers.Logger
name: csv
