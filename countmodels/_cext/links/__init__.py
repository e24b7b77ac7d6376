"""One kernel for each link: see `countmodels._cext.links.link`."""
