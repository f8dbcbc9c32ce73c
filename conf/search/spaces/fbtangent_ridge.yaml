model.standardise: [false, true]
