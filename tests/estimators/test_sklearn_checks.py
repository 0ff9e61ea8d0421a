import pytest
from sklearn.base import is_classifier
from sklearn.utils.estimator_checks import parametrize_with_checks

import nsktr_jax as nk

RIDGE = nk.Penalty(ridge=0.01)


def expected_failures(estimator):
    reasons = {"check_sample_weight_equivalence_on_dense_data": "it asks for 1e-7, finer than the fit's tolerance"}
    if is_classifier(estimator):
        reasons["check_supervised_y_2d"] = "y of shape (N, 1) is ordinary input, and gets no warning"
    return reasons


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*only zero")
@parametrize_with_checks(
    [kind(1, RIDGE) for kind in (nk.KruskalRegressor, nk.KruskalClassifier, nk.TuckerRegressor, nk.TuckerClassifier)],
    expected_failed_checks=expected_failures,
)
def test_scikit_learn_contract(estimator, check):
    check(estimator)
