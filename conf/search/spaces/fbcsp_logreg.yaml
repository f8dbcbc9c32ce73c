model.features.n_filters: {low: 2, high: 8, step: 2}
model.classifier.C: {low: 0.0001, high: 100.0, log: true}
