# Runs folds on a Ray cluster, or on a Ray of the run's own. It needs the `ray` extra.
_target_: creativenet.Ray
name: ray
address: null  # null: RAY_ADDRESS, or else a Ray on this machine
threads: 1
gpus: null  # for each task, from 0 to 1; null: 1 for a network, if the cluster has any
retries: 3
autoscaling: false
