_target_: creativenet.engines.local.Local
name: local
workers: 1
threads: null  # for each worker; null: the cores, shared out
