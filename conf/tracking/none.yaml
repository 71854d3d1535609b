project: null
