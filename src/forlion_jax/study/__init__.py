"""The way from runs to information: `Runs`, their `Covariance` and the `Study` that judges them."""
