model.features.n_filters: {low: 2, high: 12, step: 2}
model.classifier.C: {low: 0.01, high: 100.0, log: true}
model.classifier.gamma: {low: 0.001, high: 1.0, log: true}
