"""The settings of a truth, its observation and an estimator, which all kinds of study share."""
