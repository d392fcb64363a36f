"""The estimators behind ``ModelFreeAgent``. Each puts data behind the oracle protocol."""
