model.features.max_p: [0.001, 0.01, 0.05]
