# Submits folds as Slurm job arrays, through submitit. It needs the `slurm` extra.
_target_: creativenet.Slurm
name: slurm
partition: null
threads: 1
gpus: null  # for each job, 0 or 1; null: 1 for a network, if the partition has any
memory_gb: null
time_min: 120
jobs: 100
retries: 3
poll_s: 10.0
setup: []
options: {}  # further sbatch options, as {account: lab, qos: low}
executor: slurm
