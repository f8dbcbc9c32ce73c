_target_: creativenet.experiment.engines.local.Local
