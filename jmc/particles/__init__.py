"""The one loop of every particle method, with its resampling and its error bars."""
