"""Bootstrap replicates of one series, drawn and refitted in compiled batches."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from numpy.random import Generator

from countmodels._cext.ingarch.multistart import MultiStart
from countmodels._cext.ingarch.replicates import OVERFLOW, REFITTED, Replicates
from countmodels._utils._typing import Array
from countmodels._utils._validation import iter_chunks
from countmodels.distributions.families._poisson_mixture import PoissonMixture
from countmodels.models.ingarch._likelihood import INGARCHLikelihood
from countmodels.process._missing_values import Periods
from countmodels.process._protocols import Replicate, Replicator, State
from countmodels.process._recursion import START_LENGTHS

# Chunk sizes allow for this many array elements in each period of a replicate.
_ELEMENTS_PER_PERIOD = 16


def build_replicator(
    likelihood: INGARCHLikelihood,
    params: Array,
    state: State,
    nodes: Array,
    search: tuple[Array, MultiStart],
    postprocess: Callable[[Array], Array] = np.asarray,
) -> Replicator | None:
    """Build a batch replicator. `search` holds the start of each refit, and further starts.

    `postprocess` is applied to the estimates.
    """
    equation = likelihood.equation
    sample = likelihood.sample
    panel = likelihood.sample.panel
    if equation.family is PoissonMixture or panel.is_censored or "lead_known" in state:
        # A mixture's likelihood is multimodal, and censored counts use a separate kernel.
        return None
    nodes = nodes if equation.family.has_transform else nodes[:0]
    exog, offset, _ = Periods.from_covariates(panel.covariates)
    compiled = Replicates(
        equation.kernel,
        equation.family.kernel,
        likelihood.build_replicate_objective,
        params,
        panel.counts[:, 0],
        sample.z[:, 0],
        exog[:, 0],
        offset[:, 0],
        state["z"],
        state["nu"],
        START_LENGTHS[sample.initialization],
        sample.hold_back,
        *search,
        nodes,
    )
    length = len(offset)

    def iter_replicates(rngs: Sequence[Generator]) -> Iterator[Replicate]:
        for chunk in iter_chunks(len(rngs), _ELEMENTS_PER_PERIOD * length):
            outcomes, counts, estimates, laplace_residual_sums = compiled.run(rngs[chunk])
            estimates = postprocess(estimates)
            for k, outcome in enumerate(outcomes.tolist()):
                is_fitted = outcome == REFITTED
                yield Replicate(
                    None if outcome == OVERFLOW else counts[k, :, None],
                    estimates[k] if is_fitted else None,
                    laplace_residual_sums[k, :, None] if is_fitted and len(nodes) else None,
                )

    return iter_replicates
