"""One kernel for each family: see `countmodels._cext.families.family`."""
