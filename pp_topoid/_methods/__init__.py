"""Estimators: per-unit arrays in, one `Estimate` out. No pandas, no pandapower."""
