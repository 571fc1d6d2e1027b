"""From a sample to an `Estimate`, and what users do with one."""
