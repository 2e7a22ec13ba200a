"""The seasonal period that a series' dates suggest, and a component for it."""

import pandas as pd
from pandas.tseries import offsets

from jdlm.models.component import Component
from jdlm.models.seasonals import Fourier, Seasonal
from jdlm.workflow.timeline import Timeline

_DAYS_IN_A_YEAR = 365.25
_LONGEST_DUMMY_PERIOD = 24
_HARMONICS = 6


def calendar_period(timeline: Timeline) -> float | None:
    """Steps in a day for times within a day, in a week for days, and in a year for longer steps."""
    index = timeline.index
    if isinstance(timeline.step, offsets.BusinessDay):
        return 5
    if index.dtype.kind == "f":
        steps = 1 / timeline.step
        return (
            round(steps) if round(steps) in (4, 12) and abs(steps - round(steps)) < 0.05 else None
        )
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if not isinstance(index, pd.DatetimeIndex) or len(index) < 2:
        return None
    days = (index[1:] - index[:-1]).median() / pd.Timedelta(days=1)
    if days >= 28.5:
        period = 12 / round(days * 12 / _DAYS_IN_A_YEAR)
    elif days > 1:
        period = _DAYS_IN_A_YEAR / days
    else:
        period = 7 if days == 1 else round(1 / days, 6)
    return period if period >= 2 else None


def seasonal_component(period: float) -> Component:
    """Free effects for a short whole period, and a few harmonics for any other."""
    if float(period).is_integer() and period <= _LONGEST_DUMMY_PERIOD:
        return Seasonal(int(period))
    return Fourier(period, min(_HARMONICS, int(period // 2)), name="seasonal")
