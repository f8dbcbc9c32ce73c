trainer.learning_rate: {low: 0.00003, high: 0.003, log: true}
trainer.weight_decay: {low: 0.0001, high: 0.3, log: true}
trainer.batch_size: [16, 32, 64]
