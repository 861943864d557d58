"""The results' predictions, and the effects that are made from them."""

import numpy as np
import pandas as pd

from atrl._formula.encoding import as_frame
from atrl._frames.frames import DataFrame
from atrl._results.estimates import Estimates


class Effects(Estimates):
    """What the coefficients mean on the outcome's scale."""

    def predict(self, newdata: DataFrame) -> pd.Series:
        """Predict the mean outcome from the target's regression.

        Parameters
        ----------
        newdata : DataFrame or dict
            Every covariate of the formula, the unmeasured ones too. For a model made from
            matrices, an array with the columns of `exog` will do.

        Returns
        -------
        Series
            On the outcome's scale, with NaN for a row that lacks a covariate.
        """
        prepared = self._with_rows("predict").first.prepared
        reported = self._reported
        frame = as_frame(newdata, reported.names if self._model._from_matrices else None)
        formulas = prepared.formulas
        for name in formulas.unmeasured:
            if name not in frame:
                raise frame.absent(name, "a covariate", "Give the value to predict at.")
        codes = (code for term in formulas.terms for code in term)
        new = prepared.encoded.encoding.read(frame, codes)
        predicted = np.full(len(frame), np.nan)
        if len(new):
            design = new.matrix(prepared.design.columns)
            predicted[new.used] = reported.family.inverse_link(reported.params @ design)
        return pd.Series(predicted, frame.index())
