_target_: creativenet.experiment.engines.local.Local
name: local
workers: 1
threads: null  # for each worker; null: the cores, shared out
