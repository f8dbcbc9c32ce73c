model.features.max_p: [0.001, 0.01, 0.05]
model.classifier.C: {low: 0.01, high: 100.0, log: true}
model.classifier.gamma: {low: 0.001, high: 1.0, log: true}
