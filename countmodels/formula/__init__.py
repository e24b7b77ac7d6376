"""Models from formulas: see `countmodels.formula.api`."""
