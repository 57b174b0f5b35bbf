"""The `fit` and `forecast` commands, which use all the selected years instead of a backtest's windows."""
