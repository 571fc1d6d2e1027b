import os

import pytest
from sklearn.utils.estimator_checks import check_estimator

from jaxcov.sklearn import BlockThresholdCovariance, BlockThresholdCovarianceCV

pytestmark = pytest.mark.slow


@pytest.mark.timeout(900)
@pytest.mark.filterwarnings("ignore::jaxcov.BlockDiagonalWarning")
@pytest.mark.parametrize("estimator", [BlockThresholdCovariance, BlockThresholdCovarianceCV])
def test_check_estimator(estimator):
    assert os.environ["SCIPY_ARRAY_API"] == "1"  # or one check would be skipped
    results = check_estimator(estimator())
    assert len(results) > 35 and {result["status"] for result in results} == {"passed"}
