"""Example data."""

from importlib import resources

import pandas as pd

__all__ = ["load_nhanes"]


def load_nhanes() -> pd.DataFrame:
    """Load the adults of NHANES 2017-18.

    The US National Center for Health Statistics collected these data, which are in the
    public domain. The extract is made from Russ Poldrack's ``nhanes`` package. It has no
    survey weights, so it is for trying methods, not for national estimates.

    Returns
    -------
    DataFrame
        One row for each participant aged 18 or over, with missing values kept.

        ================ =========================================================
        ``age``          years; 80 stands for 80 and over
        ``sex``          "Female" or "Male"
        ``race``         race and Hispanic origin, in five groups
        ``bmi``          body mass index, kg/m²
        ``waist``        waist circumference, cm
        ``sbp``          systolic blood pressure, mean of up to three readings, mmHg
        ``hba1c``        glycohaemoglobin, %
        ``hdl``          HDL cholesterol, mg/dL
        ``cholesterol``  total cholesterol, mg/dL
        ``lead``         blood lead, µg/dL
        ``energy``       energy intake on the first recall day, kcal
        ``smoker``       1 if at least 100 cigarettes were ever smoked, else 0
        ``active``       1 for any moderate or vigorous recreational activity, else 0
        ``insured``      1 if covered by health insurance, else 0
        ``income_ratio`` family income over the poverty line; 5 stands for 5 and over
        ``diabetes``     1 if a doctor has diagnosed it; 0 if not, or borderline
        ================ =========================================================

    Examples
    --------
    >>> import atrl
    >>> data = atrl.datasets.load_nhanes()
    >>> data.shape
    (5533, 16)
    >>> data[["age", "bmi", "hba1c"]].mean().round(1)
    age      49.8
    bmi      29.7
    hba1c     5.8
    dtype: float64
    """
    with resources.files(__name__).joinpath("nhanes_2017_2018.csv").open("rb") as file:
        return pd.read_csv(file)
