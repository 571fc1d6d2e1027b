"""Large covariance matrices of ordered variables, by adaptive block thresholding."""

from jaxcov._api import BlockDiagonalWarning, estimate, fit, precision, threshold
from jaxcov._cholesky import Cholesky
from jaxcov._estimate import Estimate
from jaxcov._moments import Moments
from jaxcov._partition import partition
from jaxcov._spectrum import project_psd
from jaxcov._losses import held_out_loss
from jaxcov._tune import tune
from jaxcov._tuning import Tuning
