"""Hypothesis strategies for preferences and outcomes."""

import numpy as np
from hypothesis import strategies as st

from cvxmsbp import ExponentialValue, PowerValue, Preferences, Prelec, TverskyKahneman

_exponents = st.just(1.0) | st.floats(0.4, 1)
_curvatures = st.just(1.0) | st.floats(0.4, 1.5)
preferences = st.builds(
    Preferences,
    st.builds(PowerValue, _exponents, _exponents, st.floats(0.5, 5))
    | st.builds(ExponentialValue, st.floats(0.5, 15), st.floats(0.5, 15)),
    st.builds(TverskyKahneman, _curvatures, _curvatures, st.booleans())
    | st.builds(Prelec, _curvatures, _curvatures),
    st.sampled_from([0.0, 0.01, -0.02]),
)
# Rounding makes ties and outcomes at the reference point common.
outcome_vectors = st.lists(
    st.floats(-1, 1) | st.floats(-1, 1).map(lambda x: round(x, 1)), min_size=1, max_size=12
).map(np.array)
