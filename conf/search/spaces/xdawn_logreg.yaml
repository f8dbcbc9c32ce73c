model.features.n_filters: {low: 1, high: 4}
model.classifier.C: {low: 0.0001, high: 100.0, log: true}
