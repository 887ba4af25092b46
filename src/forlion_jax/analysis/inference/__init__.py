"""What a fit shows: intervals, tests, predictions, residuals and the best setting."""
