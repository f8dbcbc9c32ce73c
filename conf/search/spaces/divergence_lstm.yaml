model.features.max_p: [0.001, 0.01, 0.05]
model.classifier.hidden_size: [16, 32, 64]
model.classifier.learning_rate: {low: 0.001, high: 0.03, log: true}
