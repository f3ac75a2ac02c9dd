"""The topology search and its statistics, for any likelihood that implements `model.Model`."""
