"""Linear models: a loss of the predictions, plus a penalty."""
