trainer.learning_rate: {low: 0.0003, high: 0.03, log: true}
trainer.weight_decay: {low: 0.0001, high: 0.3, log: true}
model.temporal_filters: [4, 8, 16]
model.kernel_s: [0.25, 0.5, 1.0]
model.dropout: {low: 0.1, high: 0.6}
