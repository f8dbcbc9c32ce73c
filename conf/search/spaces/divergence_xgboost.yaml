model.features.max_p: [0.001, 0.01, 0.05]
model.classifier.max_depth: {low: 2, high: 6}
model.classifier.n_estimators: [50, 100, 200]
