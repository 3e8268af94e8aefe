import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import structural_rank

from casgrey.importers.modelica.structure import Matching


def test_matching_and_sorting_of_random_patterns():
    rng = np.random.default_rng(0)
    for _ in range(300):
        pattern = rng.random(rng.integers(1, 8, 2)) < 0.3
        if complete := rng.random() < 0.5:
            size = len(pattern)
            pattern = (rng.random((size, size)) < 0.2) | np.eye(size, dtype=bool)[rng.permutation(size)]
        uses = {i: np.flatnonzero(row).tolist() for i, row in enumerate(pattern)}
        matching, rank = Matching(uses, range(pattern.shape[1])), structural_rank(csr_array(pattern))
        assert len(matching.solved_by) == rank
        assert all(pattern[i, j] for i, j in matching.solves.items())
        spare = [
            j
            for j in matching.unknowns
            if structural_rank(csr_array(pattern & (np.arange(len(pattern.T)) != j))) == rank
        ]
        assert sorted(matching.undetermined()) == spare
        known = set()
        for block in matching.blocks() if complete else []:
            known |= {matching.solves[i] for i in block}
            assert all(known >= set(uses[i]) for i in block)
