"""Streams, one-step-ahead residuals and backtests. All three read one state: what the past says of the future.

From the top down:

    stream        `Stream`, which keeps that state between calls
    backtests     `one_step_ahead` and `backtest`, each one pass over a model's data
    scores        the result of a backtest, and its table
    reader        new inputs as rows of the covariance, through a copy of the model that holds no data
    history       a model's training data as such rows, and the column that is their time
    preparation   expands a covariance, so that its state stays right however far the series goes on
    filtering     the state of one series: taking in rows, and forecasting
    system        the components of the semiseparable solver as a state-space model
    links         a process's transition and fresh covariance from one point to the next
    steps         the compiled arithmetic of one row
"""

from kp_gpytorch.streaming.backtests import backtest, one_step_ahead
from kp_gpytorch.streaming.stream import Stream

__all__ = ["Stream", "backtest", "one_step_ahead"]
