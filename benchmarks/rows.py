"""Format benchmark results. A row is (description, measured value, target)."""

from study import NotRunError
from timing import fit_baseline_glm, measure_seconds


def format_glm_units(value):
    return f"{value:,.0f} G" if value >= 100 else f"{value:.3g} G"


def compare_with_peer(name, time_peer, library_seconds, target=""):
    try:
        peer_seconds = time_peer()
    except NotRunError as error:
        return f"… {name}, over ours", f"not run: {error}", target
    return (
        f"… {name} ({format_glm_units(peer_seconds / measure_seconds(fit_baseline_glm, 0.5))}), "
        "over ours",
        f"{peer_seconds / library_seconds:,.{0 if peer_seconds > 10 * library_seconds else 1}f} "
        "times",
        target,
    )
