model.features.n_filters: {low: 2, high: 12, step: 2}
model.features.pick: [strongest, ends]
