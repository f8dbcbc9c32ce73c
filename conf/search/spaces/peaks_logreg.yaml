model.classifier.C: {low: 0.0001, high: 100.0, log: true}
model.standardise: [false, true]
