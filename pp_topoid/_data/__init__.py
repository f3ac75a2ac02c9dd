"""The data model: measurements, noise, results and errors."""
