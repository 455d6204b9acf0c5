"""The differential sweep. Run it with `-s` to see the counts that the manual gives."""

import pytest
import sweep

CASES = {
    sweep.sinkhorn: 350,
    sweep.divergence: 280,
    sweep.pairwise: 140,
    sweep.plan: 210,
    sweep.image_divergence: 80,
    sweep.matrix: 144,
    sweep.unbalanced: 210,
    sweep.gromov: 105,
    sweep.unbalanced_gromov: 42,
    sweep.exact_gromov: 63,
    sweep.partial: 100,
    sweep.exact_partial: 100,
    sweep.soft: 70,
    sweep.transport: 240,
    sweep.extragradient: 240,
    sweep.assignment: 240,
    sweep.line: 210,
    sweep.line_barycenter: 140,
    sweep.balanced_line: 175,
    sweep.barycenter: 100,
    sweep.barycenter_on_costs: 72,
    sweep.coordinates: 72,
    sweep.unbalanced_barycenter: 54,
    sweep.unbalanced_coordinates: 54,
    sweep.gaussian: 150,
}
CERTIFIED = (
    sweep.transport,
    sweep.extragradient,
    sweep.line,
    sweep.line_barycenter,
)  # their bounds always hold
# First-order steps alone stall on nearly equal measures.
STALLS = {sweep.extragradient: 0.3, sweep.transport: 0, sweep.assignment: 0}


@pytest.mark.parametrize("check", CASES, ids=lambda check: check.__name__)
def test_awkward_data(check):
    seeds = range(CASES[check])
    stalled, faults = [], []
    for seed in seeds:
        findings = check(seed)
        converged = next(findings)
        stalled += [] if converged else [seed]
        if converged or check in CERTIFIED:
            faults += [f"{seed}: {fault}" for fault in findings]
    print(f"{check.__name__}: {len(seeds) - len(stalled)} of {len(seeds)} converged, all but {stalled}")
    assert not faults, faults
    assert len(stalled) <= STALLS.get(check, 0.02) * CASES[check]
