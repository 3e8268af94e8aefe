"""Maximum likelihood by the continuous-discrete unscented Kalman filter (Sarkka, 2007)."""

from dataclasses import dataclass, replace

from casgrey.dynamics.sigma_points import SigmaPoints
from casgrey.methods.ekf.method import EKF, FilterMethod


@dataclass(frozen=True)
class UKF(FilterMethod):
    """The likelihood of a model with process noise, by the continuous-discrete unscented Kalman filter.

    It follows the state's spread through the model by sigma points, where the EKF linearises at the mean. On a linear
    model both are the Kalman filter. The equations must have values 1.7 standard deviations from the mean.

    Attributes:
        huber: as for the EKF.
        initial_covariance: as for the EKF.
        initial_scale: as for the EKF.
    """

    traits = replace(EKF.traits, compared_by_default=False)
    _approximation = SigmaPoints()
