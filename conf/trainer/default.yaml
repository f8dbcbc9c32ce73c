# The model's training defaults, sized for a laptop.
max_epochs: 10
draws_per_epoch: 256
batch_size: 32
optimizer: adamw
learning_rate: 0.001
weight_decay: 0.01
momentum: 0.9
schedule: cosine
patience: 4
restore_best: true
max_validation_windows: 128
adapt_epochs: 2
batch_columns: []
augment: []
augment_probability: 0.5
accelerator: auto
devices: 1
precision: auto
loader_workers: 0
checkpoint_every_s: 30.0
budget: null  # null: quick for a simulated study, else default
validate: true  # auto: only if something watches the validation set
grow_beyond_windows: null
cache_inputs_mb: 0.0
cache_signals_mb: 8192.0
balance_all_windows: true
loss: null  # null: cross-entropy
label_smoothing: 0.0
keep_checkpoint: false
# Lightning's own arguments. Any other goes into options.
fast_dev_run: false
max_steps: null
limit_train_batches: null
accumulate_grad_batches: 1
gradient_clip_val: null
deterministic: null
profiler: null
options: {}
