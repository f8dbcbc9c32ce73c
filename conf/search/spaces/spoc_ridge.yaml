model.features.n_filters: {low: 1, high: 6}
model.features.log: [true, false]
