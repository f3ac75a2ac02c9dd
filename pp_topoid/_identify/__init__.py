"""From a net and tables to arrays, through a method, and back to labels."""
