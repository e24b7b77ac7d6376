"""The links. Each is one file here and one in `_cext/links`."""

from countmodels.distributions.links._identity import Identity
from countmodels.distributions.links._link import Link
from countmodels.distributions.links._log import Log
from countmodels.distributions.links._logit import Logit

LINKS: dict[str, Link] = {link.name: link for link in (Identity(), Log())}
# The link of the families with trials, and of no other.
LOGIT = Logit()
