"""The proximal operator of the CPT utility. `operator` is the way in."""
