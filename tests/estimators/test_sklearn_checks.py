import pytest
from sklearn.base import is_classifier
from sklearn.utils.estimator_checks import parametrize_with_checks

import nsktr_jax as nk

RIDGE = nk.Penalty(ridge=0.01)
FIXED = [nk.TuckerRegressor(1, RIDGE), nk.KruskalClassifier(1, RIDGE)]
DEFAULT = [nk.KruskalRegressor(), nk.KruskalClassifier(), nk.TuckerRegressor(), nk.TuckerClassifier()]

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning", "ignore:.*only zero")


def expected_failures(estimator):
    reasons = {"check_sample_weight_equivalence_on_dense_data": "it asks for 1e-7, finer than the fit's tolerance"}
    if is_classifier(estimator):
        reasons["check_supervised_y_2d"] = "y of shape (N, 1) is ordinary input, and gets no warning"
    return reasons


@parametrize_with_checks(FIXED, expected_failed_checks=expected_failures)
@pytest.mark.slow
def test_untuned_estimators_pass_every_check(estimator, check):
    check(estimator)


@pytest.mark.slow
@parametrize_with_checks(DEFAULT, expected_failed_checks=expected_failures)
def test_default_estimators_pass_every_check(estimator, check):
    check(estimator)
