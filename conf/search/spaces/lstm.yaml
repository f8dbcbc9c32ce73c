trainer.learning_rate: {low: 0.0003, high: 0.03, log: true}
trainer.weight_decay: {low: 0.0001, high: 0.3, log: true}
model.hidden_size: [32, 64, 128]
model.n_layers: [1, 2]
model.dropout: {low: 0.0, high: 0.6}
